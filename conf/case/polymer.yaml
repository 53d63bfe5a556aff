_target_: dcv.cases.polymer
steps: 200
spread: 0.3
