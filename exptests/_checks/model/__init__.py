"""The checks of a fitted model: score tests of how covariates act, and of the distribution."""
