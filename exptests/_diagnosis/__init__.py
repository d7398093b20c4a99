"""ModelCheck: score tests of how covariates act, joined with a test of the distribution."""
