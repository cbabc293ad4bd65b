"""Arrays, frames and files as one kind of labelled block source. Nothing here knows JAX."""
