"""When the rows of a plant log were sampled: dates, runs and gaps."""
