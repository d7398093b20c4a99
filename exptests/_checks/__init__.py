"""The checks of a model, of its predictions and of a process, with their findings."""
