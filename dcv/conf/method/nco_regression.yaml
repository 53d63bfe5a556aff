name: nco_regression
measurements: null  # a subset, by name
degree: null        # of the polynomial
noise: null         # whether the samples get the sensors' noise
levels: null        # of the grid, on each input and disturbance
ranges: null        # {input: [lower, upper]} to sample
