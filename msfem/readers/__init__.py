"""Fields and meshes in: a file per format."""
