_target_: my_parts.Bracketing
step: 0.3
