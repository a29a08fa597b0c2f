"""Harmonic extension into a coarse cell."""

import numpy as np

from msfem.arrays import Array, Sparse
from msfem.linalg.hints import hinted
from msfem.linalg.solver import LocalSolver


def harmonic(
    matrix: Sparse, kept: Array, values: Array, points: Array, solver: LocalSolver
) -> Array:
    """Return u `(nodes, m)` that has `values` at the kept nodes, and A u = 0 at the others.

    This takes a third of the work of `LocalSolver.eliminate`, as it forms no Schur complement.
    """
    u = np.zeros((len(kept), values.shape[1]))
    u[kept] = values
    if u[~kept].size:
        rows = matrix[~kept]
        solve = solver.factorize(hinted(rows[:, ~kept], points[:, ~kept]))
        u[~kept] = solve(-(rows[:, kept] @ values))
    return u
