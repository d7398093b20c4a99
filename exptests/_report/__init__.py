"""The results, their summaries and their plots."""
