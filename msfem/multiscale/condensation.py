"""Eliminating the interior of a coarse cell."""

import numpy as np

from msfem.arrays import Array, Sparse
from msfem.linalg.automatic import BySize
from msfem.linalg.hints import hinted
from msfem.linalg.multifrontal import Factors
from msfem.linalg.solver import LocalSolver


class Elimination:
    """A u = loads · w, reduced to `matrix` u_kept = `loads` · w on the kept nodes.

    Args:
        matrix: CSR.
        loads: `(nodes, k)`.
        kept: Whether each node stays.
        points: The nodes' coordinates, `(dim, nodes)`; they only guide the order.
    """

    def __init__(self, matrix: Sparse, loads: Array, kept: Array, points: Array) -> None:
        self._factors = Factors(matrix, points, kept)
        self.matrix = self._factors.schur
        self._inner = self._factors.condense(np.array(loads, order="C"))
        self.loads = self._inner[kept]

    def extend(self, values: Array, weights: Array) -> Array:
        """u at all nodes, `(nodes, m)`, from u_kept `(kept, m)` and w `(k, m)`."""
        return self._factors.extend(values, np.dot(self._inner, weights))


def harmonic(
    matrix: Sparse, kept: Array, values: Array, points: Array, solver: LocalSolver | None = None
) -> Array:
    """u `(nodes, m)` that has `values` at the kept nodes, and A u = 0 at the others."""
    u = np.zeros((len(kept), values.shape[1]))
    u[kept] = values
    if u[~kept].size:
        rows = matrix[~kept]
        solve = (solver or BySize(True)).factorize(hinted(rows[:, ~kept], points[:, ~kept]))
        u[~kept] = solve(-(rows[:, kept] @ values))
    return u
