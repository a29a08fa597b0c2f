"""What the built-in solvers can use of a matrix's origin. To any other it is plain CSR."""

from collections.abc import Callable

from scipy import sparse

from msfem.arrays import Array, Sparse


class Hinted(sparse.csr_array):
    """A CSR matrix with hints.

    Attributes:
        points: Where its unknowns are, `(dim, unknowns)`; they guide a nested dissection.
        stand_in: Makes a similar matrix with no positive entry off its diagonal, for multigrid.
    """

    points: Array | None = None
    stand_in: Callable[[], Sparse] | None = None


def hinted(
    matrix: Sparse, points: Array | None, stand_in: Callable[[], Sparse] | None = None
) -> Hinted:
    """The matrix with these hints; it shares its arrays."""
    result = Hinted(matrix)
    result.points, result.stand_in = points, stand_in
    return result
