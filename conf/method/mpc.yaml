# `make settings` writes this file from the settings' dataclasses. Edit those.
_target_: dcv.methods.Mpc
# The measurements that the filter reads, by name. By default, all of them.
measurements: auto
# The samples that are planned, where operation goes on. By default the shortest of an eighth, a
# quarter, half or all of `steps` that gives the optimal first moves. A batch is planned to its end.
horizon: auto
# By constraint, the margin by which it is tightened. `auto` calibrates the margins.
backoff: null
# Whether a step is compiled, by the real-time iteration, and can be exported. By default it is, if
# that finds the optimal moves. Otherwise the full solver runs in Python.
real_time: auto
# The share of the feasible scenarios in which a limit may be broken. With None the limits are not
# enforced, as in the papers: there is no margin, no guard and no cascade.
risk: 0.01
# Whether a controller of an infinite horizon removes the offset that a wrong model leaves. It
# changes nothing until the measurements show the model to be wrong.
integral_action: true
