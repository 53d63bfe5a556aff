# `make settings` writes this file from the settings' dataclasses. Edit those.
_target_: dcv.methods.Gsoc
# `shortcut` takes the Hessian in the CVs as constant, and has a closed form. `full` descends the
# non-convex loss from there.
objective: shortcut
# Entries of H that keep a given value, by name, such as {cB: 0}.
fix: null
# Groups of entries of H that are equal, by name, such as [[cA, cB]].
tie: []
# Search for the best measurements of this number. By default, all are used, except that `nullspace`
# takes one for each input and disturbance.
subset_size: null
# The number of subsets of each size that are designed in full.
shortlist: 20
# The measurements that the CVs may read, by name. By default, all of them.
measurements: auto
# The share of the feasible scenarios in which a limit may be broken. With None the limits are not
# enforced, as in the papers: there is no margin, no guard and no cascade.
risk: 0.01
# Whether a controller of an infinite horizon removes the offset that a wrong model leaves. It
# changes nothing until the measurements show the model to be wrong.
integral_action: true
