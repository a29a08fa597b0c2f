"""The multiscale partition of unity."""

from msfem.arrays import Array
from msfem.linalg.solver import LocalSolver
from msfem.multiscale.cell import CoarseCell
from msfem.multiscale.condensation import harmonic


def partition_of_unity(cell: CoarseCell, solver: LocalSolver | None = None) -> Array:
    """Return χᵢ in one cell, `(nodes, corners)`: κ-harmonic, and the hats on its interface."""
    matrix, hats = cell.region.stiffness(cell.diffusion), cell.hats(cell.corners, cell.interface)
    return harmonic(matrix, cell.interface, hats, cell.region.points, solver)
