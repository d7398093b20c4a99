"""The score test of a term in the log hazard. It knows no particular model."""
