"""What outlives a process: the cache and checkpoints."""
