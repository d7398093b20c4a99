"""Quantiles, survival and mean life of a fitted model, with their confidence bounds."""
