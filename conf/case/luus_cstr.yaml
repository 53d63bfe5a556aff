_target_: dcv.cases.luus_cstr
sample_time: 0.05
steps: 150
starts: 4
optima: both
