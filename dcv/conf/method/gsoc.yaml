name: gsoc
measurements: null  # a subset, by name
subset_size: null   # search for the best subset of this size
shortlist: null     # subsets of each size that are designed in full
fix: null           # {entry: value}, such as {cB: 0}
tie: null           # groups of entries that are equal, such as [[cA, cB]]
objective: null     # shortcut or full
