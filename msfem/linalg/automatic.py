"""The choice of a solver by the size of the matrix."""

from msfem.arrays import Solve, Sparse
from msfem.linalg.amg import Iteration
from msfem.linalg.multifrontal import Multifrontal
from msfem.linalg.size import SMALL_MATRIX, fits, lu_bytes, separator


class BySize(Multifrontal, name="auto"):
    """The multifrontal LU while its fill stays moderate and fits in memory, and multigrid beyond.

    A static condensation is always by the LU, as multigrid would solve once per kept unknown.

    Args:
        many_solves: Whether a time loop repays a dear LU: up to 2048² or 38³ cells, not 27³.
    """

    def __init__(self, many_solves: bool = False) -> None:
        super().__init__()
        self.many_solves = many_solves

    def factorize(self, matrix: Sparse) -> Solve:
        return super().factorize(matrix) if self.is_direct(matrix) else Iteration(matrix)

    def is_direct(self, matrix: Sparse) -> bool:
        """Return whether the LU is the choice."""
        widest = 4500 if self.many_solves else 1200  # the LU's cost grows with its cube
        return matrix.shape[0] < SMALL_MATRIX or (
            separator(matrix) <= widest and fits(lu_bytes(matrix))
        )
