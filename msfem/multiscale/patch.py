"""Unions of coarse cells."""

from collections.abc import Callable, Sequence

import numpy as np

from msfem.arrays import Array, Sparse, sum_blocks, zeroed
from msfem.compiled import Ints, OutTable, Table, kernel
from msfem.multiscale.cell import CoarseCell, Nodes


class LocalToGlobal:
    """The nodes of several coarse cells, numbered once.

    Attributes:
        index: For each cell, the number here of each of its nodes.
        size: The number of nodes.
        fixed: Whether each node is a Dirichlet node.
        ring: Whether each node also belongs to a cell outside: the artificial boundary.
        free: Whether each node is neither.
    """

    def __init__(self, parts: Sequence[Nodes], keys: Sequence[Array]) -> None:
        _, numbers, counts = np.unique(
            np.concatenate(keys), return_inverse=True, return_counts=True
        )
        self.index = np.split(numbers, np.cumsum([len(key) for key in keys])[:-1])
        self.size = len(counts)
        self.fixed = self.join([nodes.fixed for nodes in parts])
        self.ring = counts < self.join([nodes.holders for nodes in parts])
        self.free = ~(self.fixed | self.ring)

    def join(self, values: Sequence[Array]) -> Array:
        """Return one array over the nodes, from an array of shape `(nodes, ...)` for each cell."""
        result = np.zeros((self.size, *values[0].shape[1:]), dtype=values[0].dtype)
        for index, part in zip(self.index, values, strict=True):
            result[index] = part
        return result

    def add(self, loads: Sequence[Array]) -> Array:
        """Return the same as `join`, but with the parts of a shared node added up."""
        result = zeroed((self.size, *loads[0].shape[1:]))
        for index, part in zip(self.index, loads, strict=True):
            if len(index):
                _add_rows(part.reshape(len(index), -1), index, result.reshape(self.size, -1))
        return result


class Patch(LocalToGlobal):
    """A union of coarse cells, ready for a local problem. It holds their data and no other.

    Attributes:
        numbers: The cells' numbers in the grid.
        cells: The cells.

    Examples:
        >>> class Inspected(msfem.MsFEMSpace):
        ...     def build(self, grid, workers):
        ...         patch = grid.patch([0, 1])
        ...         print(patch.size, patch.assemble(msfem.CoarseCell.stiffness).shape)
        ...         return super().build(grid, workers)
        >>> problem = msfem.Problem(msfem.box((8, 8)), [msfem.Species("u")])
        >>> model = msfem.discretize(problem, Inspected(cells=2))
        45 (45, 45)
    """

    def __init__(self, numbers: Sequence[int], cells: Sequence[CoarseCell]) -> None:
        self.numbers, self.cells = list(numbers), list(cells)
        super().__init__([cell.nodes for cell in cells], [cell.nodes.master for cell in cells])

    def assemble(self, matrix: Callable[[CoarseCell], Sparse]) -> Sparse:
        """Return the sum of a matrix per cell, as in `patch.assemble(CoarseCell.stiffness)`."""
        return sum_blocks([matrix(cell) for cell in self.cells], self.index, self.size)


@kernel
def _add_rows(part: Table, rows: Ints, total: OutTable) -> None:
    for i in range(len(rows)):
        for k in range(part.shape[1]):
            total[rows[i], k] += part[i, k]
