"""Bounds on the effective coefficient of a raster."""
