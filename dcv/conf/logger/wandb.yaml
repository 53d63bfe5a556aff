name: wandb
project: dcv
entity: null
group: null  # the jobs of a multirun share one by default
tags: []
mode: null   # online or offline; by default as WANDB_MODE says
