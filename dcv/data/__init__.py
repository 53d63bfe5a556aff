"""Training data: scenarios, the cache, observation windows and tables."""
