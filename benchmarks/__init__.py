"""Measurements against peers. Run one as `python -m benchmarks.NAME`."""
