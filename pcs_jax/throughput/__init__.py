"""The installed throughput test, which `pcs bench` runs."""
