_target_: dcv.cases.semi_batch
sample_time: 1.0
steps: 40    # the most that a batch may take
spread: 0.2  # of the rate constant
