"""A case as a plant: its equations integrated adaptively, or solved for a steady state."""
