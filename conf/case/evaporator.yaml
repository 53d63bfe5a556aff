_target_: dcv.cases.evaporator
composition: 35.5  # of the product, in %: its limit of 35 plus a back-off
