"""From a study to its fitted state, and the passes over that state."""
