_target_: dcv.methods.Mpc
name: mpc
measurements: auto  # all, or a subset by name
horizon: auto       # in samples, where operation goes on
backoff: null       # {constraint: margin} or auto
