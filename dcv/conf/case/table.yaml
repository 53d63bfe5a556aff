# Optimal operation from a file; see docs/data.md.
_target_: dcv.TableCase
path: ???
inputs: ???
measurements: ???
scenario: null
time: null
cost: null
optimal: null
gradients: null
gain: null
hessian: null
bounds: null
noise: null
horizon: infinite
sheet: null
encoding: null
decimal: null
