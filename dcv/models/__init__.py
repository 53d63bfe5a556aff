"""LightningModules, their losses and their optimisers."""
