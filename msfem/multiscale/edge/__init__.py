"""The edge multiscale space, and its local problems."""
