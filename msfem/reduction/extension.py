"""κ-harmonic fields on the whole fine mesh, for data that a basis was not built for."""

from collections.abc import Callable

import numpy as np

from msfem.arrays import Array, Sparse, sum_blocks
from msfem.fem.pieces import pieces, reaching
from msfem.linalg.automatic import BySize
from msfem.linalg.hints import hinted
from msfem.multiscale.cell import CoarseCell
from msfem.multiscale.grid import CoarseGrid
from msfem.threads import in_threads


class HarmonicExtension:
    """Solves −∇·(κ∇w) = 0 with given values at some nodes, and no flux through other boundaries.

    w is zero on pieces of the mesh that have no such node.

    Args:
        held: The nodes with given values.
        master: For each node, the one whose value it takes, as on periodic sides, or itself.
    """

    def __init__(self, grid: CoarseGrid, held: Array, master: Array) -> None:
        mesh, cells = grid.equation.fine.mesh, grid.with_equation(grid.equation.mobile()).cells
        free = reaching(pieces(mesh.t, master), held) & (master == np.arange(len(master)))
        free[held] = False
        self._held, self._master, self._free = held, master, free

        def rows(matrix: Callable[[CoarseCell], Sparse]) -> Sparse:
            blocks = in_threads(lambda k: matrix(cells[k]), len(cells), len(master))
            numbers = [master[cell.region.nodes] for cell in cells]
            return sum_blocks(blocks, numbers, len(master))[free]

        def preconditioning_matrix() -> Sparse:
            return rows(lambda cell: cell.region.link_stiffness(cell.diffusion))[:, free]

        stiffness = rows(lambda cell: cell.region.stiffness(cell.diffusion))
        self._coupling = stiffness[:, held]
        matrix = hinted(stiffness[:, free], mesh.p[:, free], preconditioning_matrix)
        self._solve = BySize().factorize(matrix) if free.any() else np.asarray

    def __call__(self, values: Array, loads: Array | None = None) -> Array:
        """Return the fields `(nodes, k)` that have the `values`, `(held nodes, k)`.

        Args:
            loads: A right side in place of zero, `(nodes, k)`.
        """
        result = np.zeros((len(self._master), values.shape[1]))
        if loads is not None:
            np.add.at(result, self._master, loads)
        solved = self._solve(result[self._free] - self._coupling @ values)
        result[:] = 0.0
        result[self._held], result[self._free] = values, solved
        return result[self._master]
