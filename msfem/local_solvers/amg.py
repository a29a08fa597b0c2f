"""Algebraic multigrid."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import bicgstab, cg

from msfem.arguments import positive_number
from msfem.arrays import Array, Solve, Sparse
from msfem.exceptions import SolverError
from msfem.local_solvers.base import LocalSolver

_MOST_ITERATIONS = 500


class AMG(LocalSolver, name="amg"):
    """CG, or BiCGStab if A is unsymmetric, preconditioned by pyamg's classical multigrid.

    Args:
        tolerance: The relative residual at which a solve stops.
    """

    def __init__(self, tolerance: float = 1e-10) -> None:
        self.tolerance = positive_number(tolerance, "tolerance")

    def factorize(self, matrix: Sparse) -> Solve:
        import pyamg

        # pyamg and SciPy's iterations hold absolute thresholds, so both see numbers near 1.
        unit = matrix.diagonal().min()
        indices, indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        matrix = sparse.csr_array((matrix.data / unit, indices, indptr), shape=matrix.shape)
        symmetric_part = sparse.csr_array((matrix + matrix.T) / 2)
        skew = abs(matrix - symmetric_part).sum(axis=1) / matrix.diagonal()
        iterate = cg if skew.max() < 1e-13 else bicgstab
        cycle = pyamg.ruge_stuben_solver(
            matrix if skew.max() < 1 else symmetric_part,  # smoothing diverges on strong convection
            strength=("classical", {"theta": 0.25, "norm": "min"}),
            presmoother=("gauss_seidel", {"sweep": "forward"}),
            postsmoother=("gauss_seidel", {"sweep": "backward"}),
            max_coarse=300,
            coarse_solver="splu",
        ).aspreconditioner()

        def solve(load: Array) -> Array:
            if load.ndim == 2:
                return np.array([solve(column) for column in load.T]).T.reshape(load.shape)
            size = np.linalg.norm(load)
            if size == 0 or not np.isfinite(size):
                return load * 0.0
            x, failed = iterate(
                matrix, load / size, rtol=self.tolerance, maxiter=_MOST_ITERATIONS, M=cycle
            )
            if failed:
                raise SolverError(
                    f"multigrid did not reach a residual of {self.tolerance:g}; "
                    "try the `superlu` solver, or a finer mesh if convection dominates"
                )
            return x * (size / unit)

        return solve
