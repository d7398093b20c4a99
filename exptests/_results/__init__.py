"""The results, and the text of their summaries."""
