"""Controllers: holding a controlled variable at zero, online and in exported code."""
