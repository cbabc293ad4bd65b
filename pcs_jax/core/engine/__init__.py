"""Moves blocks of columns through the kernels. It knows positions, never names or p-values."""
