"""`evaluate`: cross-validation of the choice of a panel and of its fit."""
