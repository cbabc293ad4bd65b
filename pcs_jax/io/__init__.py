"""From files and frames to a `Study`, and tables back to files. Nothing here imports JAX."""
