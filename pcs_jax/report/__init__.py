"""Plots and the HTML page, drawn from a result."""
