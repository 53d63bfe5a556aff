_target_: dcv.losses.InfoNCE
temperature: 0.01
