# Eq. 19, squared. method.negatives sets the number of negatives.
_target_: dcv.losses.Contrastive
squared: true
guard: true  # one more negative, anywhere within the bounds
