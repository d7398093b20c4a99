"""The public classes that fit and check models."""
