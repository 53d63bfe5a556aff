_target_: dcv.cases.boilers
noise: 0.02
