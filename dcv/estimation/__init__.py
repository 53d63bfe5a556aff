"""What a controller knows: its signals, and the window or filter that sums up the past."""
