"""Numerical checks of whether a discovery depends on an assumption that the data break."""
