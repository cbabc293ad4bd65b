"""From a study that has been read to the core's problem, and the state that joins the two."""
