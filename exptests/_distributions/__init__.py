"""The lifetime distributions, one family in each file. Start with `base.LifetimeDistribution`."""
