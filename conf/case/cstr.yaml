_target_: dcv.cases.cstr
sample_time: 1.0
steps: 140
x1_bounds: [0.0632, 0.4519]
x2_bounds: [0.4632, 0.8519]
