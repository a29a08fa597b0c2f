"""What a run leaves: frames, norms, observers and pictures."""
