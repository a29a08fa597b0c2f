"""`discretize` and `solve`, which wire everything else together."""
