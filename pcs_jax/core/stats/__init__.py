"""Bases, null laws, error rates and slopes, in NumPy."""
