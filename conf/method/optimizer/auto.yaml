# Levenberg-Marquardt, or Adam for a large network or a loss with no residuals.
_target_: auto
