# `make settings` writes this file from the settings' dataclasses. Edit those.
# The number of training scenarios that are drawn, infeasible ones included.
scenarios: auto
# The number of validation scenarios that are drawn, infeasible ones included.
validation: auto
# How scenarios are drawn: `sobol`, `random`, or `grid` with as many levels on each axis as their
# number allows.
sampling: sobol
# `auto` tries dcv's own solvers first and IPOPT after them; `ipopt` and `sequential` use that
# solver alone. Static cases always use IPOPT.
solver: auto
# The largest error of the discretisation in one sample, as a share of each state's range.
tolerance: 1.0e-05
# The seconds that one scenario may take.
deadline: 120.0
# The number of solver processes, by default one for each core. No result depends on it.
workers: auto
# The address of a Dask scheduler that solves the scenarios in place of this machine.
cluster: null
