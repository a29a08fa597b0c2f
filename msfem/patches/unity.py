"""The multiscale partition of unity."""

from msfem.arrays import Array
from msfem.local_solvers.base import LocalSolver
from msfem.patches.cell import CoarseCell
from msfem.patches.elimination import harmonic


def partition_of_unity(cell: CoarseCell, solver: LocalSolver | None = None) -> Array:
    """χᵢ in one cell, `(nodes, corners)`: κ-harmonic, and equal to the coarse hats on the rim."""
    matrix, hats = cell.region.stiffness(cell.diffusion), cell.hats(cell.corners, cell.rim)
    return harmonic(matrix, cell.rim, hats, cell.region.points, solver)
