_target_: dcv.methods.Nominal
name: nominal
