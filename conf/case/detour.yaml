_target_: dcv.cases.detour
noise: 0.0
