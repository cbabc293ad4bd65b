"""Diagnostics, and the words of summaries and warnings."""
