"""Meshes in, with their named and numbered parts: a file per format."""
