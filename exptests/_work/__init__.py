"""Running work: seeds, threads, processes, caches and progress. It knows no statistics."""
