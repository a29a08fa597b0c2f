"""The choice of a solver by the size of the matrix."""

from msfem.arrays import Solve, Sparse
from msfem.local_solvers.amg import AMG
from msfem.local_solvers.base import LocalSolver
from msfem.local_solvers.size import SMALL_MATRIX, separator
from msfem.local_solvers.superlu import SuperLU

_WIDEST_SEPARATOR = 4500  # 2048² or 38³ cells; the LU's cost grows with its cube


class BySize(LocalSolver):
    """Sparse LU while its fill stays moderate, multigrid beyond."""

    def factorize(self, matrix: Sparse) -> Solve:
        direct = matrix.shape[0] < SMALL_MATRIX or separator(matrix) <= _WIDEST_SEPARATOR
        return (SuperLU() if direct else AMG()).factorize(matrix)
