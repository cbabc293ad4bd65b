"""Mathematics in float64 on the host: bases, null laws, error rates and regressions."""
