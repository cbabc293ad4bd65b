"""Pure, traceable JAX. Nothing here reads a file, waits on the host or prints."""
