# `make settings` writes this file from the settings' dataclasses. Edit those.
_target_: lightning.pytorch.loggers.WandbLogger
# The run's name. By default, case-method-seed.
name: auto
# The wandb project.
project: dcv
# The team or user that the project belongs to.
entity: null
# The run's group. By default the jobs of a multirun share one.
group: auto
# The run's tags.
tags: []
# `online` or `offline`. By default, as `WANDB_MODE` says.
mode: auto
