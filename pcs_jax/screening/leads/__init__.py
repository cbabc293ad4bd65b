"""A result for each response, from the variables in its window."""
