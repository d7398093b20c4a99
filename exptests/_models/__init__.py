"""The models of lifetimes and of events: their likelihoods, fits, resamples and scores."""
