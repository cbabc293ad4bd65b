"""Independent signals: the variables that each add something to the others."""
