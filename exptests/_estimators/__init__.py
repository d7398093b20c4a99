"""The public classes that fit, check and compare models, and the bases that they share."""
