# Eq. 18.
_target_: dcv.losses.GainNormalised
squared: true
