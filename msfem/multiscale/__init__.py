"""The coarse grid, its local problems, and the coarse spaces that are built from them."""
