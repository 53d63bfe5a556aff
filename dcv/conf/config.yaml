# A setting that is null takes the case's own default, or else that in docs/configuration.md.
defaults:
  - _self_
  - case: cstr
  - method: dcv
  - trainer: default
  - logger: local
  - experiment: null
  - override hydra/job_logging: none

seed: 0           # of the training data and the weights; test scenarios follow evaluation.seed
checkpoint: null  # evaluate this model.ckpt, and fit nothing
export: null      # also write the training data to this table

case:
  optima: null    # those trained on: global, both or local

data:
  scenarios: null   # to train on
  validation: null
  sampling: null    # sobol, random or grid
  solver: null      # fatrop (the quick solvers, with IPOPT behind them) or ipopt
  tolerance: null   # on the error of the discretisation
  deadline: null    # seconds for one scenario
  workers: null     # all cores by default
  cluster: null     # address of a Dask scheduler

evaluation:
  scenarios: null   # a number, or values by name: {k: [0.04, 0.05]}
  seed: null
  sampling: null
  noise: null
  # For static cases; see docs/static.md.
  cascade: null     # whether constraints are guarded in the headline figures and the simulation
  backoff: null     # of the cascade's set points, by constraint: {P2: 1.5}
  pairing: null     # a constraint's input, in place of the RGA's choice: {P2: F200}
  simulate: null    # whether to run the PI loops in time as well
  duration: null    # of that run
  steps: null       # its disturbances: {d: {values: [1, 3.5], interval: 5, lag: 0.1}}
  tuning: null      # by loop: a closed-loop time for SIMC, or [gain, integral time]

hydra:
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
        dcv experiment=NAME                                a stored set of choices
        dcv case=cstr method=dcv --cfg job                 show every setting

      Cases, and the methods that suit them:

      ${dcv_pairs:}

      Groups (choose with group=option):

      $APP_CONFIG_GROUPS
      Hydra's own flags: dcv --hydra-help
