"""Self-optimizing control."""
