"""Training with Lightning: the data module, the modules, their optimiser and the Trainer."""
