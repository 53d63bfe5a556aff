"""Closed-loop runs of a controller, on a case's plant or on the user's simulator."""
