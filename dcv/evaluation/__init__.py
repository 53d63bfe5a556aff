"""Judging a controller on test scenarios: losses, violations, risk and stability."""
