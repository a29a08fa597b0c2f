"""A sparse matrix in, solves out. Nothing here knows a PDE."""
