"""A matrix on the whole fine mesh that is kept by coarse cell, and never assembled."""

from collections.abc import Callable

import numpy as np

from msfem.arrays import Array, Sparse, zeroed
from msfem.compiled import Addresses, Floats, Ints, OutFloats, kernel
from msfem.linalg.blocks import BlockDiagonal
from msfem.linalg.pointer_table import PointerTable, floats_at, indices_at, ints_at
from msfem.multiscale.cell import CoarseCell
from msfem.multiscale.grid import CoarseGrid
from msfem.threads import in_threads

_GROUPS = 2  # the same on any machine, so that the sums are


class Cellwise:
    """A matrix that takes periodic values at all nodes to loads. Periodic images get no load.

    Args:
        matrix: Gives a cell's matrix, which must have the pattern of its mass matrix.
    """

    def __init__(self, grid: CoarseGrid, matrix: Callable[[CoarseCell], Sparse]) -> None:
        cells, self._size = grid.cells, grid.equation.fine.node_count
        data = in_threads(lambda k: matrix(cells[k]).data, len(cells), self._size)
        self._data = PointerTable(data, float)
        self._patterns = BlockDiagonal([cell.region.unit_mass for cell in cells])
        self._nodes = PointerTable((cell.nodes.master for cell in cells), np.int64)

    def diagonal(self) -> Array:
        """Return the diagonal."""
        total = zeroed(self._size)
        _add_diagonals(*self._layout, self._data.table, total)
        return total

    def times(self, x: Array, more: "tuple[float, Cellwise, Array] | None" = None) -> Array:
        """Return the product with x, plus in the same pass γ A y for `more` = (γ, A, y).

        A y is taken as Σⱼ aᵢⱼ (yⱼ − yᵢ), so the rows of A must add up to zero. They then do so
        exactly, at any contrast.
        """
        factor, other, y = more or (0.0, self, x)
        cuts = np.linspace(0, len(self._data.table), _GROUPS + 1).astype(int)
        x, y = np.ascontiguousarray(x), np.ascontiguousarray(y)

        def share(group: int) -> Array:
            total = zeroed(self._size)
            cells, plain, balanced = cuts[group : group + 2], self._data.table, other._data.table
            _add_products(*self._layout, plain, x, factor, balanced, y, cells, total)
            return total

        first, *others = in_threads(share, _GROUPS, self._size)
        for rest in others:
            first += rest
        return first

    @property
    def _layout(self) -> tuple[Array, Array, Array]:
        return self._patterns.indptr.table, self._patterns.indices.table, self._nodes.table


@kernel
def _add_diagonals(
    indptrs: Addresses, indices: Addresses, nodes: Addresses, data: Addresses, total: OutFloats
) -> None:
    for k in range(len(nodes)):
        indptr, columns, values = indices_at(indptrs[k]), indices_at(indices[k]), floats_at(data[k])
        for i, node in enumerate(ints_at(nodes[k])):
            for entry in range(indptr[i], indptr[i + 1]):
                if columns[entry] == i:
                    total[node] += values[entry]


@kernel
def _add_products(
    indptrs: Addresses,
    indices: Addresses,
    nodes: Addresses,
    plains: Addresses,
    x: Floats,
    factor: float,
    balanceds: Addresses,
    y: Floats,
    cells: Ints,
    total: OutFloats,
) -> None:
    for k in range(cells[0], cells[1]):
        indptr, columns, own = indices_at(indptrs[k]), indices_at(indices[k]), ints_at(nodes[k])
        plain, balanced = floats_at(plains[k]), floats_at(balanceds[k])
        pairs = np.empty(2 * len(own))
        for i in range(len(own)):
            pairs[2 * i], pairs[2 * i + 1] = x[np.uint64(own[i])], y[np.uint64(own[i])]
        for i in range(len(own)):
            first, second, own_y = 0.0, 0.0, pairs[2 * i + 1]
            for entry in range(indptr[i], indptr[i + 1]):
                at = np.uint64(2) * columns[entry]
                first += plain[entry] * pairs[at]
                if factor:
                    second += balanced[entry] * (pairs[at + np.uint64(1)] - own_y)
            total[np.uint64(own[i])] += first + factor * second
