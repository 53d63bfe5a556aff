# `make settings` writes this file from the settings' dataclasses. Edit those.
_target_: dcv.methods.NcoRegression
# The degree of the polynomial. The columns of H are its monomials, by rising degree.
degree: 1
# Whether the samples get the sensors' noise.
noise: auto
# The points of the grid along each input and disturbance. A grid of more than 16,384 points is
# replaced by that many Sobol points.
levels: 11
# The range to sample, as {input: [lower, upper]}. By default, the range of the optima, 10 % wider
# on each side.
ranges: auto
# The measurements that the CVs may read, by name. By default, all of them.
measurements: auto
# The share of the feasible scenarios in which a limit may be broken. With None the limits are not
# enforced, as in the papers: there is no margin, no guard and no cascade.
risk: 0.01
# Whether a controller of an infinite horizon removes the offset that a wrong model leaves. It
# changes nothing until the measurements show the model to be wrong.
integral_action: true
