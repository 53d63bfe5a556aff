_target_: dcv.methods.NcoRegression
name: nco_regression
measurements: auto   # all, or a subset by name
degree: 1            # of the polynomial
noise: auto          # whether the samples get the sensors' noise
levels: 11           # of the grid, on each input and disturbance
ranges: auto         # {input: [lower, upper]} to sample
