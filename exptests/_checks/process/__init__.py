"""Events in time: the checks of a Poisson process, for one system or a fleet."""
