"""Training with Lightning: the modules, their optimiser and the Trainer."""
