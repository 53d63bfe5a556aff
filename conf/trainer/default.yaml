# Any other argument of Lightning's Trainer may be set too: trainer.gradient_clip_val=1
accelerator: cpu
devices: 1
precision: 64-true       # or 32-true; a controller always computes in float64
max_epochs: auto         # 150 with Levenberg-Marquardt, and else 400
checkpoint_seconds: 5.0  # between the checkpoints that an interrupted run resumes from
