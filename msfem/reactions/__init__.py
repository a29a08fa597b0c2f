"""Pointwise reaction terms."""
