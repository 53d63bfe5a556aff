_target_: dcv.methods.Nullspace
name: nullspace
measurements: auto   # all, or a subset by name
subset_size: null    # search for the best subset of this size
shortlist: 20        # subsets of each size that are designed in full
criterion: average   # the local loss that subsets are chosen by: average or worst
