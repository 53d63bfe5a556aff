_target_: dcv.cases.pendulum
sample_time: 0.05
steps: 160
torque: 2.0
