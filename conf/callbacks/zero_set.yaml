zero_set:
  _target_: dcv.callbacks.ZeroSet
  every_n_epochs: 10
