"""The screen of a study, and its result."""
