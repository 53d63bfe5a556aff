_target_: dcv.methods.Gradient
name: gradient
