# `make settings` writes this file from the settings' dataclasses. Edit those.
# The number of test scenarios, or initial states and disturbances by name, such as `{k: [0.04,
# 0.05]}`, with the rest nominal. A disturbance may have a time series in each.
scenarios: auto
# The seed of the test scenarios and their noise.
seed: 0
# How they are drawn: `random`, `sobol` or `grid`.
sampling: auto
# Whether the closed loop has the case's noise.
noise: auto
# The random scenarios for the bound on the risk; 0 leaves it out. By default the test scenarios if
# they are random, or else 200, and at least 10 / `method.risk` unless an MPC runs in Python.
trials: auto
# Whether a dynamic case is also run with a spike, a dropout and a frozen value of each sensor.
faults: true
# Whether the loop is also run with wrong gains, lags, biases and parameters, to find how large each
# may be. A controller that runs in Python is not.
robustness: true
# Whether the headline figures and the run in time use the cascade that guards constraints.
cascade: true
# By constraint, how far inside both its limits the cascade keeps its set point. By default, as far
# as the sensor's noise and `method.risk` demand.
backoff: null
# By constraint, the free input that holds it. Others are paired by relative gain.
pairing: null
# The sample time of the PI loops. By default, about a tenth of the shortest closed-loop time.
sample_time: auto
# Whether to run the PI loops in time as well.
simulate: true
# The length of the run in time, in the case's time unit. By default, long enough for all the
# `values` of `steps`, or else four intervals. For a dynamic case with an infinite horizon it is
# that of the long runs, by default 50 runs of the case.
duration: auto
# The steps of the run in time, by disturbance, CV or held variable, as {name: {values, interval,
# lag}}. By default, the disturbances tour the test scenarios.
steps: null
# By loop, a closed-loop time for the SIMC rule, or [gain, integral time]. The gain acts on set
# point minus measurement, so it has the sign of the process gain.
tuning: null
