# docs/settings.md explains each key. `auto` is chosen for the case, and a case's own `defaults`
# take the place of any value that you leave as it is.
defaults:
  - _self_
  - case: cstr
  - method: dcv
  - data: default
  - evaluation: default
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
  calibration: null  # a folder that dcv calibrate wrote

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
        dcv 'method.stages=[Imitation,DAgger]'             your own plan
        dcv --config-path DIR --config-name config         replay a run
        dcv compare DIR...                                 compare finished runs
        dcv calibrate my_plant.tanks log.csv time=time     fit a model to a log
        dcv case=tanks case.calibration=calibration        and a controller to that
        dcv experiment=NAME                                a stored set of choices
        dcv case=cstr method=dcv --cfg job                 show every setting

      Cases, and the methods that suit them:

      ${dcv_pairs:}

      Groups (choose with group=option):

      $APP_CONFIG_GROUPS
      Hydra's own flags: dcv --hydra-help
