_target_: dcv.cases.four_tanks
sample_time: 10.0
steps: 80
