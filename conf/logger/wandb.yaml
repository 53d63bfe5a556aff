_target_: lightning.pytorch.loggers.WandbLogger
name: auto   # case-method-seed
project: dcv
entity: null
group: auto  # the jobs of a multirun share one
tags: []
mode: auto   # online or offline; by default as WANDB_MODE says
