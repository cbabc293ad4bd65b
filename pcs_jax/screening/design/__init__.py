"""The sample side of a study: responses, covariates, random effects and missing responses."""
