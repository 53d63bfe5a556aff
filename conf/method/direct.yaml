defaults: [gdsoc, _self_]

_target_: dcv.methods.Direct
name: direct
subset_size: null    # static cases: search for the best subset of this size
cascade: true        # static cases: whether the simulated loop has the cascade
draws: 8             # of the noise, for each scenario
