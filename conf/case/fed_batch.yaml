_target_: dcv.cases.fed_batch
steps: 20
spread: 0.1       # of the initial states and the rate constants
feed_spread: 0.0  # of the feed concentration
