"""Optimal operation of one scenario: guesses, discretisation, solvers and verification."""
