"""From the user's input to validated samples, and the transformations of those."""
