_target_: dcv.methods.Gsoc
name: gsoc
measurements: auto   # all, or a subset by name
subset_size: null    # search for the best subset of this size
shortlist: 20        # subsets of each size that are designed in full
fix: null            # {entry: value}, such as {cB: 0}
tie: null            # groups of entries that are equal, such as [[cA, cB]]
objective: shortcut  # shortcut or full
