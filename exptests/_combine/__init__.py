"""Several statistics at once: the suite and the omnibus test."""
