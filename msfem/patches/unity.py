"""The multiscale partition of unity."""

import numpy as np

from msfem.arrays import Array
from msfem.local_solvers.automatic import BySize
from msfem.local_solvers.base import LocalSolver
from msfem.patches.cell import CoarseCell
from msfem.patches.dissection import Elimination

LONGEST_RIM = 2600  # nodes; the dense matrices of an elimination grow with its square


def partition_of_unity(cell: CoarseCell, solver: LocalSolver | None = None) -> Array:
    """χᵢ in one cell, `(nodes, corners)`: κ-harmonic, and equal to the coarse hats on the rim."""
    matrix = cell.region.stiffness(cell.diffusion)
    hats = cell.hats(cell.corners, cell.rim)
    if solver is None and cell.rim.sum() <= LONGEST_RIM:
        elimination = Elimination(matrix, np.zeros((len(cell), 0)), cell.rim, cell.region.points)
        return elimination.extend(hats, np.zeros((0, hats.shape[1])))
    chi = np.zeros((len(cell), hats.shape[1]))
    chi[cell.rim] = hats
    if not cell.rim.all():
        rows = matrix[~cell.rim]
        chi[~cell.rim] = (solver or BySize()).factorize(rows[:, ~cell.rim])(-(rows @ chi))
    return chi
