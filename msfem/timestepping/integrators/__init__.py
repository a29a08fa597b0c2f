"""Time integrators for M c′ + A c = f(c, t). Nothing here knows a mesh."""
