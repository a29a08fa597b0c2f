"""The connected pieces of a set of fine cells."""

import numpy as np

from msfem.arrays import Array
from msfem.compiled import IntTable, OutInts, helper, kernel


def pieces(connectivity: Array, master: Array) -> Array:
    """The piece of each node, from zero on; one in none of the cells is a piece of its own.

    Args:
        connectivity: The cells, `(corners, cells)`.
        master: For each node, the one that it is a periodic image of, or itself.
    """
    root = master.astype(np.int64)
    _join(connectivity, root)
    return (np.cumsum(root == np.arange(len(root))) - 1)[root]


def reaching(piece: Array, nodes: Array) -> Array:
    """Whether each node's piece holds any of these."""
    reached = np.zeros(piece.max() + 1, dtype=bool)
    reached[piece[nodes]] = True
    return reached[piece]


@helper
def _root(root: Array, node: int) -> int:
    while root[node] != node:
        root[node] = root[root[node]]
        node = root[node]
    return node


@kernel
def _join(connectivity: IntTable, root: OutInts) -> None:
    for cell in range(connectivity.shape[1]):
        for corner in range(1, len(connectivity)):
            first = _root(root, root[connectivity[0, cell]])
            other = _root(root, root[connectivity[corner, cell]])
            root[max(first, other)] = min(first, other)
    for node in range(len(root)):
        root[node] = _root(root, node)
