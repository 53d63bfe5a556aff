defaults:
  - _self_
  - network: mlp
  - loss: regression
  - optimizer: lm

_target_: dcv.methods.Explicit
name: explicit
pretrained: null     # a checkpoint to fine-tune
width: 16            # of a built-in network
depth: 2
activation: relu     # or tanh, softplus
learning_rate: 0.01  # of Adam
batch_size: 256      # of Adam
attempts: auto       # from new random weights; the best on validation data is kept
measurements: auto   # all, or a subset by name
memory: auto         # window, kalman or recurrent
window: auto         # samples in the observation
clock: auto          # whether the step number is observed
examples: 4000       # the most optimal samples to train on
perturbed: auto      # states, pushed off the optimal runs, to solve again from
rounds: auto         # of DAgger
visits: auto         # states solved again from, in each round
backoff: null        # {constraint: margin} or auto
closed_loop: auto    # the most steps of closed-loop training; 0 leaves it out
risk: null           # the share of scenarios in which a constraint may be broken
cascade: true        # static cases: whether closed-loop training has the cascade
