# @package _global_
# Every built-in dynamic case under a DCV, the explicit policy and MPC, in one table.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      case: cstr,luus_cstr,semi_batch,fed_batch,four_tanks,masses,column,pendulum,polymer
      method: dcv,explicit,mpc
