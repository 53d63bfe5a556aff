# `auto` is chosen for the case, and a case's own `defaults` take the place of any value here that
# you leave as it is. docs/configuration.md explains each key.
defaults:
  - _self_
  - case: cstr
  - method: dcv
  - trainer: default
  - callbacks: null
  - logger: local
  - experiment: null
  - override hydra/job_logging: none

seed: 0           # of the training data and the weights; test scenarios follow evaluation.seed
checkpoint: null  # evaluate this model.ckpt, and fit nothing
export: null      # also write the training data to this table
callbacks: {}

case:
  optima: auto       # those trained on: global, both or local
  local_share: auto  # with local: of the scenarios that have a second optimum, 1 unless set

data:
  scenarios: auto   # to train on: 400, unless the case has its own number
  validation: auto  # 96, likewise
  sampling: sobol   # or random, grid
  solver: auto      # the quick solvers, with slower ones behind them; or ipopt, sequential
  tolerance: 1.0e-5 # on the error of the discretisation
  deadline: 120.0   # seconds for one scenario
  workers: auto     # one for each core
  cluster: null     # address of a Dask scheduler

evaluation:
  scenarios: auto   # 200 or the case's own; a number, or values by name: {k: [0.04, 0.05]}
  seed: 0
  sampling: auto    # random, unless the case says otherwise
  noise: auto       # true, likewise
  trials: auto      # random scenarios for the bound on the risk; 0 leaves it out
  # For static cases; see docs/static.md.
  cascade: true     # whether constraints are guarded in the headline figures and the simulation
  backoff: null     # of the cascade's set points, by constraint: {P2: 1.5}
  pairing: auto     # a constraint's input, in place of the RGA's choice: {P2: F200}
  sample_time: auto # of the PI loops
  simulate: true    # whether to run the PI loops in time as well
  duration: auto    # of that run
  steps: auto       # its disturbances: {d: {values: [1, 3.5], interval: 5, lag: 0.1}}
  tuning: auto      # by loop: a closed-loop time for SIMC, or [gain, integral time]

hydra:
  run:  # to the microsecond, so that runs that start together do not share a folder
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  callbacks:
    sweep:
      _target_: dcv.cli.SweepWatcher
  help:
    app_name: dcv
    template: |
      dcv finds controlled variables that keep a process near its optimum when held at zero.

        dcv case=cstr method=dcv seed=0 hydra.run.dir=DIR
        dcv -m case=cstr method=dcv,explicit seed=0,1,2    compare methods over seeds
        dcv case=cstr checkpoint=DIR/model.ckpt            evaluate only
        dcv --config-dir my_conf case=my_reactor           your own model
        dcv method/network=gru method/loss=infonce         another network and loss
        dcv method.network._target_=my_nets.Mine           your own network
        dcv experiment=NAME                                a stored set of choices
        dcv case=cstr method=dcv --cfg job                 show every setting

      Cases, and the methods that suit them:

      ${dcv_pairs:}

      Groups (choose with group=option):

      $APP_CONFIG_GROUPS
      Hydra's own flags: dcv --hydra-help
