"""Confidence bounds for a model's parameters, quantiles, survival and mean, and bands for plots."""
