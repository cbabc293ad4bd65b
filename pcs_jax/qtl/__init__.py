"""Each response against the variables in its window: leads, edges and summary statistics."""
