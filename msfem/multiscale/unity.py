"""The multiscale partition of unity (Hou and Wu, 1997)."""

from functools import partial

from msfem.arrays import Array
from msfem.linalg.automatic import BySize
from msfem.linalg.solver import LocalSolver
from msfem.multiscale.cell import CoarseCell
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.harmonic import harmonic
from msfem.multiscale.workers import Workers


def partition_of_unity(cell: CoarseCell, solver: LocalSolver | None = None) -> Array:
    """Return χᵢ in one cell, `(nodes, corners)`: κ-harmonic, and the hats on its interface.

    Examples:
        >>> class Inspected(msfem.MsFEMSpace):
        ...     def build(self, grid, workers):
        ...         chi = msfem.partition_of_unity(grid.cells[0])
        ...         print(chi.shape, np.allclose(chi.sum(axis=1), 1))
        ...         return super().build(grid, workers)
        >>> problem = msfem.Problem(msfem.box((8, 8)), [msfem.Species("u")])
        >>> model = msfem.discretize(problem, Inspected(cells=2))
        (25, 4) True
    """
    matrix, hats = cell.region.stiffness(cell.diffusion), cell.hats(cell.corners, cell.interface)
    return harmonic(matrix, cell.interface, hats, cell.region.points, solver or BySize(True))


def partitions_of_unity(
    grid: CoarseGrid, workers: Workers, solver: LocalSolver | None = None
) -> list[Array]:
    """Return `partition_of_unity` for each cell. With one solver, equal cells share an ordering."""
    return workers.map(partial(partition_of_unity, solver=solver or BySize(True)), grid.cells)
