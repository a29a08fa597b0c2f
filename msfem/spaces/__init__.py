"""Coarse spaces: a coarse grid in, a basis stored per coarse cell out."""
