"""`screen` and `edges`: check the options, run the passes, select, return the result."""
