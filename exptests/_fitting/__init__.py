"""The likelihoods, the fitted models, and their resamples."""
