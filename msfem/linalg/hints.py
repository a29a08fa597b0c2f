"""What the built-in solvers can use of a matrix's origin. To any other it is plain CSR."""

from collections.abc import Callable

from scipy import sparse

from msfem.arrays import Array, Sparse


class Hinted(sparse.csr_array):
    """A CSR matrix with hints.

    Attributes:
        points: Where its unknowns are, `(dim, unknowns)`; they guide a nested dissection.
        preconditioning_matrix: Makes a similar M-matrix, which multigrid can coarsen.
    """

    points: Array | None = None
    preconditioning_matrix: Callable[[], Sparse] | None = None


def hinted(
    matrix: Sparse, points: Array | None, preconditioning_matrix: Callable[[], Sparse] | None = None
) -> Hinted:
    """The matrix with these hints; it shares its arrays."""
    result = Hinted(matrix)
    result.points, result.preconditioning_matrix = points, preconditioning_matrix
    return result
