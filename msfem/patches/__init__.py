"""Coarse cells, their neighbourhoods, and the local problems solved on them."""
