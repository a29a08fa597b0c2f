"""κ-harmonic fields on the whole fine mesh, for what a basis was not built for."""

from collections.abc import Callable

import numpy as np

from msfem.arrays import Array, Sparse, sum_blocks
from msfem.fine.pieces import pieces, reaching
from msfem.local_solvers.automatic import BySize
from msfem.local_solvers.hints import hinted
from msfem.patches.cell import CoarseCell
from msfem.patches.grid import CoarseGrid
from msfem.threads import in_threads


def extension(
    grid: CoarseGrid, held: Array, values: Array, twin: Array, loads: Array | None = None
) -> Array:
    """Fields `(nodes, k)` with `values` at the nodes `held`, and no flux through the other walls.

    They are equal at the nodes that `twin` joins, and zero on pieces that have no held node.
    `loads`, of their shape, makes them solve A w = loads in place of A w = 0.
    """
    mesh, cells = grid.equation.fine.mesh, grid.with_equation(grid.equation.mobile()).cells
    result = np.zeros((len(twin), values.shape[1]))
    result[held] = values
    free = reaching(pieces(mesh.t, twin), held) & (twin == np.arange(len(twin)))
    free[held] = False

    def rows(matrix: Callable[[CoarseCell], Sparse]) -> Sparse:
        blocks = in_threads(lambda k: matrix(cells[k]), len(cells), len(twin))
        return sum_blocks(blocks, [twin[cell.region.nodes] for cell in cells], len(twin))[free]

    def stand_in() -> Sparse:
        return rows(lambda cell: cell.region.link_stiffness(cell.diffusion))[:, free]

    if free.any():
        stiffness = rows(lambda cell: cell.region.stiffness(cell.diffusion))
        solve = BySize().factorize(hinted(stiffness[:, free], mesh.p[:, free], stand_in))
        joined = np.zeros_like(result)
        if loads is not None:
            np.add.at(joined, twin, loads)
        result[free] = solve(joined[free] - stiffness @ result)
    return result[twin]
