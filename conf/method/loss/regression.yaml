_target_: dcv.losses.Regression
squared: true
