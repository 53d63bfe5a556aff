_target_: dcv.cases.hyperbola
