"""A statistic, a problem and the settings make a plan, which the runner carries out."""
