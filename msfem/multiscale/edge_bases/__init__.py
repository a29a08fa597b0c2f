"""Functions on the boundary of a neighbourhood. Nothing here knows a mesh."""
