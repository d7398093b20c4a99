"""Repeated events: their log, each system's observation window, and the Poisson models."""
