"""A model's parameters, quantiles, survival and mean life with their bounds, and plots' bands."""
