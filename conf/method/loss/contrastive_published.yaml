# Eq. 19 as published: norms, and negatives in the ball alone.
_target_: dcv.losses.Contrastive
squared: false
guard: false
