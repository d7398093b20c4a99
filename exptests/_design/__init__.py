"""From the user's table and formula to a matrix of covariates."""
