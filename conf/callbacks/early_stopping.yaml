early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: loss/validation
  patience: 20
