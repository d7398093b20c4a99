"""Models that other packages have fitted. Only lifelines, in its own folder, is ever imported."""
