"""Signs that a p-value cannot be trusted. See `diagnose`."""
