"""The orders that `rank_by` offers."""
