# `make settings` writes this file from the settings' dataclasses. Edit those.
_target_: dcv.methods.Gdsoc
# What a batch's CVs read: the whole history (1), or the present, with an H for each step (2) or one
# H for all steps (3).
structure: 3
# The most gigabytes that a batch's design may take.
memory: 4.0
# Entries of H that keep a given value, by name, such as {cB: 0}.
fix: null
# Groups of entries of H that are equal, by name, such as [[cA, cB]].
tie: []
# The measurements that the CVs may read, by name. By default, all of them.
measurements: auto
# The share of the feasible scenarios in which a limit may be broken. With None the limits are not
# enforced, as in the papers: there is no margin, no guard and no cascade.
risk: 0.01
# Whether a controller of an infinite horizon removes the offset that a wrong model leaves. It
# changes nothing until the measurements show the model to be wrong.
integral_action: true
