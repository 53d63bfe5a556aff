_target_: dcv.cases.jump
