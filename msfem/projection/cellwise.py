"""A matrix on the whole fine mesh that is kept by coarse cell, and never assembled."""

from collections.abc import Callable

import numpy as np

from msfem.arrays import Array, Sparse
from msfem.compiled import Floats, Indices, Ints, OutFloats, kernel
from msfem.patches.cell import CoarseCell
from msfem.patches.grid import CoarseGrid
from msfem.threads import in_threads

_GROUPS = 2  # the same on any machine, so that the sums are


class Cellwise:
    """From periodic values at all nodes to loads, of which the periodic images get none.

    Args:
        matrix: That of a cell, with the pattern of its mass matrix.
    """

    def __init__(self, grid: CoarseGrid, matrix: Callable[[CoarseCell], Sparse]) -> None:
        self._cells, self._size = grid.cells, grid.equation.fine.node_count
        self._data = in_threads(lambda k: matrix(grid.cells[k]).data, len(grid.cells), self._size)

    def diagonal(self) -> Array:
        """The diagonal."""
        total = np.zeros(self._size)
        for cell, data in zip(self._cells, self._data, strict=True):
            pattern = cell.region.unit_mass
            rows = np.repeat(np.arange(len(cell)), np.diff(pattern.indptr))
            np.add.at(total, cell.nodes.twin, data[pattern.indices == rows])
        return total

    def times(self, x: Array, more: "tuple[float, Cellwise, Array] | None" = None) -> Array:
        """The product with x, plus in the same pass γ A y for `more` = (γ, A, y).

        The rows of A must add up to zero. They then do so exactly, at any contrast.
        """
        factor, other, y = more or (0.0, self, x)
        groups = np.array_split(np.arange(len(self._cells)), min(len(self._cells), _GROUPS))
        x, y = np.ascontiguousarray(x), np.ascontiguousarray(y)

        def share(group: int) -> Array:
            total = np.zeros(self._size)
            for k in groups[group].tolist():
                pattern, nodes = self._cells[k].region.unit_mass, self._cells[k].nodes.twin
                terms = self._data[k], x, factor, other._data[k], y
                _add_products(pattern.indptr, pattern.indices, nodes, *terms, total)
            return total

        first, *others = in_threads(share, len(groups), self._size)
        for rest in others:
            first += rest
        return first


@kernel
def _add_products(
    indptr: Indices,
    indices: Indices,
    nodes: Ints,
    plain: Floats,
    x: Floats,
    factor: float,
    balanced: Floats,
    y: Floats,
    total: OutFloats,
) -> None:
    own = np.empty((len(nodes), 2))
    for i in range(len(nodes)):
        own[i, 0], own[i, 1] = x[nodes[i]], y[nodes[i]]
    pairs = own.ravel()
    for i in range(len(nodes)):
        first, second, level = 0.0, 0.0, own[i, 1]
        for entry in range(indptr[i], indptr[i + 1]):
            at = np.uint64(2) * indices[entry]
            first += plain[entry] * pairs[at]
            if factor:
                second += balanced[entry] * (pairs[at + np.uint64(1)] - level)
        total[nodes[i]] += first + factor * second
