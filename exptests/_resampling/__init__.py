"""How much is resampled: the thresholds that choose a method, and the thinning of large samples."""
