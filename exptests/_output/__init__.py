"""What the user sees: results, their text, and plots."""
