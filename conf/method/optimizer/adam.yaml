_target_: torch.optim.Adam
lr: 0.01  # unless method.learning_rate is set
