"""The lifetime distributions, one in each file."""
