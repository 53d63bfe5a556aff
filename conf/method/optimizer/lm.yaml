# Left as the default, this gives way to Adam for a large network or a loss with no residuals.
_target_: dcv.LevenbergMarquardt
damping: 0.01
