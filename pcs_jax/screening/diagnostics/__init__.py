"""Signs that a p-value cannot be trusted."""
