"""Linear theory in NumPy and SciPy: closed forms, structures of H and subset search."""
