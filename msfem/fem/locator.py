"""Finding the fine cell that holds a point."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from msfem.arguments import check_values, real_array
from msfem.arrays import Array, Sparse
from msfem.exceptions import InputError
from msfem.fem.mesh import FineMesh
from msfem.fem.quadrature import shape_values

_PAIRS_AT_ONCE = 100_000  # of a point and a candidate cell; this bounds the memory
_SLACK = 1e-7  # how far outside a cell a point may be, in units of the cell


class Located(NamedTuple):
    """Where some points are."""

    cells: Array  # (n,); −1 outside the mesh
    nodes: Array  # (corners, n)
    weights: Array  # (corners, n); NaN outside the mesh

    def interpolate(self, values: Array) -> Array:
        """Return a nodal field at the points."""
        return (values[self.nodes] * self.weights).sum(axis=0)

    def matrix(self, columns: int, nodes: Array | None = None) -> Sparse:
        """Return `interpolate` as a matrix `(n, columns)`, perhaps with other node numbers."""
        points = np.tile(np.arange(len(self.cells)), len(self.nodes))
        places = points, (self.nodes if nodes is None else nodes).ravel()
        return sparse.csr_array((self.weights.ravel(), places), (len(self.cells), columns))


class Locator:
    """Tries the cells with the nearest centres first, and more of them where that fails."""

    def __init__(self, fine: FineMesh) -> None:
        self._fine = fine

    def locate_all(self, points: Any) -> Located:
        """Return `locate` of a user's points, which must all be in the mesh."""
        array = real_array(points, "points")
        if self._fine.dim == 1 and array.ndim < 2:
            array = array.reshape(1, -1)
        if array.ndim > 2 or array.shape[:1] != (self._fine.dim,):
            raise InputError(f"points must have shape ({self._fine.dim}, n), not {array.shape}")
        check_values(array, "points", "finite")
        array = array.reshape(self._fine.dim, -1)
        located = self.locate(array)
        if (outside := located.cells < 0).any():
            first = array[:, outside.argmax()].tolist()
            raise InputError(f"{outside.sum()} points are outside the mesh; the first is {first}")
        return located

    def locate(self, points: Array) -> Located:
        """Return the cell and the shape function values of each of the `(dim, n)` points."""
        fine, (tree, unit, radius) = self._fine, self._fine.cell_tree
        cells = np.full(points.shape[1], -1)
        weights = np.full((len(fine.mesh.t), len(cells)), np.nan)
        pending, tried = np.arange(len(cells)), 0
        while len(pending) and tried < fine.cell_count:
            # Each round starts again at rank 1: the tree orders equidistant centres differently
            # from one query to the next, so asking only for new ranks could skip a cell.
            ranks = np.arange(min(4 * tried + 1, fine.cell_count)) + 1
            hopeful = []
            for chunk in np.array_split(pending, -(-len(pending) * len(ranks) // _PAIRS_AT_ONCE)):
                distance, near = tree.query(points[:, chunk].T / unit, k=ranks)
                which, rank = np.nonzero(distance <= radius[near])
                candidates = near[which, rank]
                values = shape_values(fine.mesh, candidates, points[:, chunk[which]])
                inside = values.min(axis=0) >= -_SLACK
                cells[chunk[which[inside]]] = candidates[inside]
                weights[:, chunk[which[inside]]] = values[:, inside]
                hopeful.append(chunk[(cells[chunk] < 0) & (distance[:, -1] <= radius.max())])
            pending, tried = np.concatenate(hopeful), ranks[-1]
        return Located(cells, fine.mesh.t[:, cells], weights)
