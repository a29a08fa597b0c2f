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
        balanced: Whether its rows add up to zero. They then do so exactly, at any contrast.
    """

    def __init__(
        self, grid: CoarseGrid, matrix: Callable[[CoarseCell], Sparse], balanced: bool = False
    ) -> None:
        self._cells, self._size, self._balanced = (
            grid.cells,
            grid.equation.fine.node_count,
            balanced,
        )
        self._data = in_threads(lambda k: matrix(grid.cells[k]).data, len(grid.cells), self._size)

    def diagonal(self) -> Array:
        """The diagonal."""
        total = np.zeros(self._size)
        for cell, data in zip(self._cells, self._data, strict=True):
            pattern = cell.region.unit_mass
            rows = np.repeat(np.arange(len(cell)), np.diff(pattern.indptr))
            np.add.at(total, cell.nodes.twin, data[pattern.indices == rows])
        return total

    def add_product(self, number: int, factor: float, x: Array, total: Array) -> None:
        """Add `factor` times one cell's part of the product with x."""
        cell = self._cells[number]
        pattern = cell.region.unit_mass
        entries = pattern.indptr, pattern.indices, self._data[number]
        _add_product(*entries, cell.nodes.twin, self._balanced, factor, x, total)

    def __len__(self) -> int:
        return len(self._cells)


def products(*terms: tuple[float, Cellwise, Array]) -> Array:
    """Σ factor · matrix · x over the terms."""
    size, cells = len(terms[0][2]), len(terms[0][1])
    groups = np.array_split(np.arange(cells), min(cells, _GROUPS))
    terms = tuple((factor, matrix, np.ascontiguousarray(x)) for factor, matrix, x in terms)

    def share(group: int) -> Array:
        total = np.zeros(size)
        for number in groups[group]:
            for factor, matrix, x in terms:
                matrix.add_product(number, factor, x, total)
        return total

    first, *others = in_threads(share, len(groups), size)
    for other in others:
        first += other
    return first


@kernel
def _add_product(
    indptr: Indices,
    indices: Indices,
    data: Floats,
    nodes: Ints,
    balanced: bool,
    factor: float,
    x: Floats,
    total: OutFloats,
) -> None:
    own = np.empty(len(nodes))
    for i in range(len(nodes)):
        own[i] = x[nodes[i]]
    for i in range(len(nodes)):
        row, level = 0.0, own[i] if balanced else 0.0
        for entry in range(indptr[i], indptr[i + 1]):
            row += data[entry] * (own[indices[entry]] - level)
        total[nodes[i]] += factor * row
