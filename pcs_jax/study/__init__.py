"""Decide what each input is, and pair its samples. It knows neither file syntax nor JAX."""
