"""Readers of fields and meshes, and writers of results."""
