"""Running CasADi functions: compiled, on many rows, in loops, and stored as plain data."""
