# `make settings` writes this file from the settings' dataclasses. Edit those.
_target_: dcv.methods.Nominal
# Whether it has integral action, which would be feedback.
integral_action: false
# The share of the feasible scenarios in which a limit may be broken. With None the limits are not
# enforced, as in the papers: there is no margin, no guard and no cascade.
risk: 0.01
