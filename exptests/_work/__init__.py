"""How computations run: seeds, threads, processes, caches and progress, but no statistics."""
