"""What the paired inputs mean: variables, responses, covariates and related samples."""
