"""Optimal operation in many scenarios: drawn, solved in parallel and cached."""
