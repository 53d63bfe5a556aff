"""Fit the unknown parts of a case to the logs of a plant."""
