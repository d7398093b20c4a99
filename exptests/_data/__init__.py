"""Read the user's input into a validated `Record`, and prepare the `Sample` that a test reads."""
