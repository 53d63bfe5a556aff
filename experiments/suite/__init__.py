"""Every built-in case beside its baselines, over seeds: python -m experiments.suite --help."""
