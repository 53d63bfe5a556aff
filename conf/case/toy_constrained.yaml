_target_: dcv.cases.toy_constrained
