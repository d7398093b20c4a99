"""The parametric models, which share one likelihood."""
