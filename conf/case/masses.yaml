_target_: dcv.cases.masses
sample_time: 0.5
steps: 80
