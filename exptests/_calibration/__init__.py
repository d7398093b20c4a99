"""From a statistic to its null law. Nothing here knows a test by name."""
