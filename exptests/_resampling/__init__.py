"""Null samples, the one simulation loop, and the thresholds that choose a method."""
