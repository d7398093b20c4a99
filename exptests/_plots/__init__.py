"""The plots, and their simultaneous bands."""
