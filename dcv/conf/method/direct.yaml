defaults: [gdsoc, _self_]

name: direct
subset_size: null   # static cases: search for the best subset of this size
cascade: null       # static cases: whether the simulated loop has the cascade
draws: null         # of the noise, for each scenario
