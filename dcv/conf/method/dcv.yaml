defaults: [dcv_local, _self_]

name: dcv
tau: null        # the wanted slope of c in u
radius: null     # of the negatives, in standard deviations of the optimal input
negatives: null  # for each optimal sample
