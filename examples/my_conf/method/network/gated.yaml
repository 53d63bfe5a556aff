_target_: my_parts.Gated
width: 16
