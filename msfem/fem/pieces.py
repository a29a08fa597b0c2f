"""The connected pieces of a set of fine cells."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from msfem.arrays import Array


def pieces(connectivity: Array, master: Array) -> Array:
    """Return the piece of each node, from zero on; one in none of the cells is a piece of its own.

    Args:
        connectivity: The cells, `(corners, cells)`.
        master: For each node, the one that it is a periodic image of, or itself.
    """
    if _descends_to_first_node(connectivity, len(master)):
        return np.zeros(len(master), dtype=int)
    piece = np.arange(len(master))
    # One corner at a time: the graph of all would take several times the memory of the mesh.
    for ends in [*((connectivity[0], other) for other in connectivity[1:]), (piece, master)]:
        first, second = (piece[nodes] for nodes in ends)
        if (apart := first != second).any():
            piece = components(first[apart], second[apart], piece.max() + 1)[piece]
    return piece.astype(int, copy=False)


def components(first: Array, second: Array, size: int) -> Array:
    """Return the connected component of each of `size` vertices, from the ends of the edges."""
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (size, size))
    return connected_components(graph, directed=False)[1]


def reaching(piece: Array, nodes: Array) -> Array:
    """Return whether each node's piece holds any of these nodes."""
    reached = np.zeros(piece.max() + 1, dtype=bool)
    reached[piece[nodes]] = True
    return reached[piece]


def _descends_to_first_node(connectivity: Array, size: int) -> bool:
    """Return whether all nodes but the first have a neighbour of lower number, as in a box.

    A path then leads from each to the first, so the cells are connected.
    """
    lowest, has_lower = connectivity.min(axis=0), np.zeros(size, dtype=bool)
    for corner in connectivity:
        has_lower[corner[corner > lowest]] = True
    return bool(has_lower[1:].all())
