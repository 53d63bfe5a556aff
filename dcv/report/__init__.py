"""Showing a result: headline figures, plots and the HTML page."""
