# `make settings` writes this file from the settings' dataclasses. Edit those.
_target_: dcv.methods.Fixed
# The combination matrix, which must be given. It has a row for each CV, whose first entry
# multiplies 1.
H: null
# The measurements that the CVs may read, by name. By default, all of them.
measurements: auto
# The share of the feasible scenarios in which a limit may be broken. With None the limits are not
# enforced, as in the papers: there is no margin, no guard and no cascade.
risk: 0.01
# Whether a controller of an infinite horizon removes the offset that a wrong model leaves. It
# changes nothing until the measurements show the model to be wrong.
integral_action: true
