"""The two-stage predictor: scikit-learn estimators, the budget rule and the model file."""
