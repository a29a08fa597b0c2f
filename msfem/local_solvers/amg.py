"""Algebraic multigrid."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import bicgstab, cg

from msfem.arguments import positive_number
from msfem.arrays import Array, Solve, Sparse, by_columns
from msfem.exceptions import SolverError
from msfem.local_solvers.base import LocalSolver

_COARSEST = 300  # unknowns


class AMG(LocalSolver, name="amg"):
    """CG, or BiCGStab if A is unsymmetric, preconditioned by pyamg's classical multigrid.

    Args:
        tolerance: The relative residual at which a solve stops.
    """

    def __init__(self, tolerance: float = 1e-10) -> None:
        self.tolerance = positive_number(tolerance, "tolerance")

    def factorize(self, matrix: Sparse) -> Solve:
        return by_columns(_Iteration(matrix, self.tolerance).solve)


class _Iteration:
    """Starts with a cheap hierarchy, and changes to a thorough one if that converges slowly."""

    def __init__(self, matrix: Sparse, tolerance: float) -> None:
        # pyamg and SciPy's iterations hold absolute thresholds, so both see numbers near 1.
        self._unit, self._tolerance = matrix.diagonal().min(), tolerance
        structure = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        self._matrix = sparse.csr_array((matrix.data / self._unit, *structure), shape=matrix.shape)
        skew = abs(self._matrix - self._matrix.T).sum(axis=1) / self._matrix.diagonal()
        self._skew = skew.max() / 2
        self._thorough = False
        self._cycle = self._hierarchy()

    def solve(self, load: Array) -> Array:
        size = np.linalg.norm(load)
        if size == 0 or not np.isfinite(size):
            return load * 0.0
        iterate, most = cg if self._skew < 1e-13 else bicgstab, 500 if self._thorough else 60
        x, failed = iterate(
            self._matrix, load / size, rtol=self._tolerance, maxiter=most, M=self._cycle
        )
        if not failed:
            return x * (size / self._unit)
        if self._thorough:
            raise SolverError(
                f"multigrid did not reach a residual of {self._tolerance:g}; "
                "try the `superlu` solver, or a finer mesh if convection dominates"
            )
        self._thorough = True
        self._cycle = self._hierarchy()
        return self.solve(load)

    def _hierarchy(self) -> Any:
        matrix = self._matrix
        # Smoothing diverges on strong convection.
        smoothed = matrix if self._skew < 1 else sparse.csr_array((matrix + matrix.T) / 2)
        return multigrid_cycle(smoothed, self._thorough)


def multigrid_cycle(matrix: Sparse, thorough: bool, interpolation: str = "classical") -> Any:
    """One V-cycle as a linear operator, for a CSR matrix whose diagonal is 1 or more."""
    import pyamg

    hierarchy = pyamg.ruge_stuben_solver(
        matrix,
        strength=("classical", {"theta": 0.3, "norm": "min"}),
        CF=("RS", {"second_pass": thorough}),
        interpolation=interpolation,
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        max_coarse=_COARSEST,
        coarse_solver="splu",
    )
    if hierarchy.levels[-1].A.shape[0] > _COARSEST:  # M outweighs A there, so smoothing is enough
        smoother = ("gauss_seidel", {"sweep": "symmetric", "iterations": 2})
        hierarchy.coarse_solver = pyamg.coarse_grid_solver(smoother)
    return hierarchy.aspreconditioner()
