name: lgsoc_retrofit
measurements: null  # a subset, by name
subset_size: null   # search for the best subset of this size
shortlist: null     # subsets of each size that are designed in full
references: null    # points whose gains are mixed
