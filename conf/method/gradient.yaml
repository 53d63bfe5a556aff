# `make settings` writes this file from the settings' dataclasses. Edit those.
_target_: dcv.methods.Gradient
# The share of the feasible scenarios in which a limit may be broken. With None the limits are not
# enforced, as in the papers: there is no margin, no guard and no cascade.
risk: 0.01
# Whether a controller of an infinite horizon removes the offset that a wrong model leaves. It
# changes nothing until the measurements show the model to be wrong.
integral_action: true
