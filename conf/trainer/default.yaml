# `make settings` writes this file from the settings' dataclasses. Edit those.
# Lightning's accelerator. `auto` takes a CUDA device if there is one, and else the CPU.
accelerator: cpu
# The number of devices. Several train by DDP.
devices: 1
# `64-true` or `32-true`. A controller always computes in float64.
precision: 64-true
# The most epochs of one training. By default 150 with Levenberg-Marquardt, and else 400.
max_epochs: auto
# The time between the checkpoints that an interrupted run resumes from.
checkpoint_seconds: 5.0
