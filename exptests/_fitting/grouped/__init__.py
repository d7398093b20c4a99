"""Fits to rounded and inspected times, their resamples and their warnings."""
