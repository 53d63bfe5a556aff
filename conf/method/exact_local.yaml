defaults: [nullspace, _self_]

_target_: dcv.methods.ExactLocal
name: exact_local
fix: null            # {entry: value}, such as {cB: 0}
tie: null            # groups of entries that are equal, such as [[cA, cB]]
