_target_: dcv.LevenbergMarquardt
damping: 0.01
