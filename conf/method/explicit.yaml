# `make settings` writes this file from the settings' dataclasses. Edit those.
defaults:
  - _self_
  - network: mlp
  - loss: auto
  - optimizer: auto
_target_: dcv.methods.Explicit
# The stages to run, in order, in place of the default plan.
stages: auto
# A checkpoint to fine-tune.
pretrained: null
# The units in each hidden layer. By default the network's own, which is 16 if it is built in. The
# default plan may widen an MLP of 16, and keeps any other width.
width: auto
# The number of hidden layers. By default the network's own, which is 2 if it is built in.
depth: auto
# `relu`, `tanh` or `softplus`. By default the network's own, which is `relu` if it is built in.
activation: auto
# The first rate of an optimiser other than `lm`; it falls along a cosine. By default the
# optimiser's own, which is 0.01 for `adam`.
learning_rate: auto
# The rows in each step of such an optimiser, negatives included.
batch_size: 256
# The trainings from new random weights, of which the best on validation data is kept. By default 1,
# or 3 if the data has branches.
attempts: auto
# By constraint, the margin by which it is tightened in the training data. `auto` calibrates the
# margins by fitting up to four times.
backoff: null
# Whether a static case is trained within its cascade, and gets one. The command line follows
# `evaluation.cascade` unless this is set.
cascade: true
# The states of a `Perturbation`; 0 leaves it out. By default 500, if constraints are often active
# or the closed loop strays.
perturbed: auto
# The rounds of `DAgger`; 0 leaves it out. Setting it leaves out `HardExampleMining`. By default 2
# where the plan calls for it.
rounds: auto
# The states to solve from in each round of either stage. By default the stage's own.
visits: auto
# The most steps of `PolicyOptimisation`; 0 leaves it out. By default the stage's own.
closed_loop: auto
# The measurements that the controller reads, by name. By default, all of them.
measurements: auto
# What is kept of the past: a `window`, the estimate of a `kalman` filter, or a learnt `recurrent`
# state. By default `kalman` if anything is hidden or noisy, and else `window`.
memory: auto
# The samples in an observation; giving it chooses `memory=window`. By default 1 if every state and
# disturbance is measured without noise, and otherwise 2, or 4 with noise, plus any dead time.
window: auto
# Whether the step number is observed. By default it is for a fixed horizon, or a model that reads
# the time.
clock: auto
# The most optimal samples to train on. Rare ones are favoured.
examples: 4000
# The share of the feasible scenarios in which a limit may be broken. With None the limits are not
# enforced, as in the papers: there is no margin, no guard and no cascade.
risk: 0.01
# Whether a controller of an infinite horizon removes the offset that a wrong model leaves. It
# changes nothing until the measurements show the model to be wrong.
integral_action: true
