"""Linear algebra: sparse direct and iterative solvers, and products. Nothing here knows a PDE."""
