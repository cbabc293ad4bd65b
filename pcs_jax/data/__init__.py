"""Arrays, frames and files as one kind of labelled block source. It knows neither files nor JAX."""
