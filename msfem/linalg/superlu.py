"""Sparse LU."""

from scipy.sparse.linalg import splu

from msfem.arrays import Solve, Sparse
from msfem.exceptions import SolverError
from msfem.linalg.size import lu_bytes, require_memory
from msfem.linalg.solver import LocalSolver


class SuperLU(LocalSolver, name="superlu"):
    """SciPy's SuperLU, ordered for a symmetric pattern."""

    def factorize(self, matrix: Sparse) -> Solve:
        require_memory(lu_bytes(matrix), f"the sparse LU of {matrix.shape[0]:,} unknowns")
        try:
            factors = splu(
                matrix.tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.001,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise SolverError(f"the sparse LU failed: {error}") from error
        return factors.solve
