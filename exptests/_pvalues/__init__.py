"""From a statistic, or from a list of checks, to a p-value."""
