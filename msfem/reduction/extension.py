"""κ-harmonic fields on the whole fine mesh, for what a basis was not built for."""

from collections.abc import Callable

import numpy as np

from msfem.arrays import Array, Sparse, sum_blocks
from msfem.fem.pieces import pieces, reaching
from msfem.linalg.automatic import BySize
from msfem.linalg.hints import hinted
from msfem.multiscale.cell import CoarseCell
from msfem.multiscale.grid import CoarseGrid
from msfem.threads import in_threads


def extension(
    grid: CoarseGrid, held: Array, values: Array, master: Array, loads: Array | None = None
) -> Array:
    """Fields `(nodes, k)` with `values` at the nodes `held`, and no flux through the other walls.

    They are equal at the nodes that `master` joins, and zero on pieces that have no held node.
    `loads`, of their shape, makes them solve A w = loads in place of A w = 0.
    """
    mesh, cells = grid.equation.fine.mesh, grid.with_equation(grid.equation.mobile()).cells
    result = np.zeros((len(master), values.shape[1]))
    result[held] = values
    free = reaching(pieces(mesh.t, master), held) & (master == np.arange(len(master)))
    free[held] = False

    def rows(matrix: Callable[[CoarseCell], Sparse]) -> Sparse:
        blocks = in_threads(lambda k: matrix(cells[k]), len(cells), len(master))
        return sum_blocks(blocks, [master[cell.region.nodes] for cell in cells], len(master))[free]

    def preconditioning_matrix() -> Sparse:
        return rows(lambda cell: cell.region.link_stiffness(cell.diffusion))[:, free]

    if free.any():
        stiffness = rows(lambda cell: cell.region.stiffness(cell.diffusion))
        solve = BySize().factorize(
            hinted(stiffness[:, free], mesh.p[:, free], preconditioning_matrix)
        )
        joined = np.zeros_like(result)
        if loads is not None:
            np.add.at(joined, master, loads)
        result[free] = solve(joined[free] - stiffness @ result)
    return result[master]
