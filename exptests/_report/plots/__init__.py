"""The plots of lifetimes and of a fitted distribution."""
