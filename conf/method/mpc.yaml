# `make settings` writes this file from the settings' dataclasses. Edit those.
_target_: dcv.methods.Mpc
# The measurements that the filter reads, by name. By default, all of them.
measurements: auto
# The samples that are planned, where operation goes on. By default the shortest of an eighth, a
# quarter, half or all of `steps` that gives the optimal first moves. A batch is planned to its end.
horizon: auto
# By constraint, the margin by which it is tightened. `auto` calibrates the margins.
backoff: null
# The share of the feasible scenarios in which a limit may be broken. With None the limits are not
# enforced, as in the papers: there is no margin, no guard and no cascade.
risk: 0.01
