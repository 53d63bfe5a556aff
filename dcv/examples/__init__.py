"""From optimal runs to the examples that a network learns from."""
