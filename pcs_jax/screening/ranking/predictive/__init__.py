"""The predictive ranking: fit a good model on all variables, then choose the few that copy it."""
