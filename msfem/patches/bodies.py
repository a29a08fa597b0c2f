"""The conductive bodies of a medium with distinct phases: channels and inclusions."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from msfem.arrays import Array
from msfem.fine.equation import Equation

_GAP = 30.0  # the least ratio between neighbouring values of κ that separates two phases
_MOST_BODIES = 8  # per ring in 2D, and twice that in 3D; the smallest go without


def conductive_bodies(equation: Equation) -> Array:
    """The body that each fine node belongs to, or −1.

    A body is a connected set of cells above the widest gap in the values of κ. A field without
    such a gap, such as a log-normal one, has none.
    """
    count, twin = equation.fine.node_count, equation.walls.twin
    kappa = equation.diffusion.max(axis=(0, 2))
    values = np.unique(kappa)
    ratios = values[1:] / values[:-1]
    body = np.full(count, -1, dtype=np.int32)
    if ratios.max(initial=0.0) >= _GAP:
        corners = twin[equation.fine.mesh.t[:, kappa > values[ratios.argmax()]]]
        links = np.tile(corners[0], len(corners)), corners.ravel()
        graph = sparse.coo_array((np.ones(corners.size), links), shape=(count, count))
        body[corners] = connected_components(graph, directed=False)[1][corners]
    return body[twin]


def indicators(body: Array, dim: int) -> Array:
    """A column per body among some nodes, which is 1 on that body and 0 elsewhere."""
    labels, sizes = np.unique(body[body >= 0], return_counts=True)
    largest = labels[np.argsort(-sizes, kind="stable")[: _MOST_BODIES * (dim - 1)]]
    return (body[:, None] == largest).astype(float)
