"""Judging a controller: the closed loop, metrics, indices, figures and the report."""
