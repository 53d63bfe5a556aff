"""Linear CVs, c = H (1, y), for steady states and for batches."""
