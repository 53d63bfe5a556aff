"""Closed-loop training: descend the simulated economic loss itself."""
