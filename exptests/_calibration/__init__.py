"""Null distributions, and the samplers and the one simulation loop that make them."""
