_target_: torch.optim.Adam
lr: ${..learning_rate}
