"""Null laws, thresholds and error rates, in float64 on the host."""
