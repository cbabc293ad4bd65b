"""The second stage: panels, models and their files, cross-validation, and the budget rule."""
