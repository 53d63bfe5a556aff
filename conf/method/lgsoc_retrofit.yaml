_target_: dcv.methods.LgsocRetrofit
name: lgsoc_retrofit
measurements: auto   # all, or a subset by name
subset_size: null    # search for the best subset of this size
shortlist: 20        # subsets of each size that are designed in full
references: 8        # points whose gains are mixed
