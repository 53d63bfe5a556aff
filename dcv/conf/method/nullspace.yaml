name: nullspace
measurements: null  # a subset, by name
subset_size: null   # search for the best subset of this size
shortlist: null     # subsets of each size that are designed in full
criterion: null     # the local loss that subsets are chosen by: average or worst
