accelerator: null         # cpu by default; anything that Lightning knows, if it has float64
max_epochs: null
checkpoint_seconds: null  # between the checkpoints that an interrupted run resumes from
