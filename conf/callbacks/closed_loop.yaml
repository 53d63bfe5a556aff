closed_loop:
  _target_: dcv.callbacks.ClosedLoopLoss
  every_n_epochs: 10
