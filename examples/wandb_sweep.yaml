# wandb sweep examples/wandb_sweep.yaml, and then wandb agent with the id that it prints.
project: dcv
method: random
run_cap: 20
metric:
  name: design/validation_loss  # never loss_mean, which belongs to the test scenarios
  goal: minimize
parameters:
  method.width: {values: [8, 16, 24]}
  method.depth: {values: [1, 2, 3]}
  method.activation: {values: [relu, tanh, softplus]}
command:
  - ${env}
  - dcv
  - case=cstr
  - logger=wandb
  - ${args_no_hyphens}
