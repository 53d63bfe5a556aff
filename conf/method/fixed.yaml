_target_: dcv.methods.Fixed
name: fixed
measurements: auto   # all, or a subset by name
H: null              # a row for each CV; the first column multiplies 1
