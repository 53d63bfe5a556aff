_target_: dcv.cases.column
trays: 32
sample_time: 2.0
steps: 60
