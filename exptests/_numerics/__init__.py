"""Numerical building blocks that do not depend on any model of lifetimes."""
