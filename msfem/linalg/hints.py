"""A CSR matrix that carries geometric information for the built-in solvers.

`LocalSolver.factorize` takes a matrix and nothing else, so this travels with the matrix. To any
other solver it is plain CSR.
"""

from collections.abc import Callable

from scipy import sparse

from msfem.arrays import Array, Sparse


class Hinted(sparse.csr_array):
    """A CSR matrix with the coordinates of its unknowns and a preconditioning matrix.

    Attributes:
        points: The coordinates, `(dim, unknowns)`, from which a nested dissection takes its cuts.
        preconditioning_matrix: Returns a similar M-matrix, which multigrid can coarsen.
    """

    points: Array | None = None
    preconditioning_matrix: Callable[[], Sparse] | None = None


def hinted(
    matrix: Sparse, points: Array | None, preconditioning_matrix: Callable[[], Sparse] | None = None
) -> Hinted:
    """Return the matrix as a `Hinted` one, which shares its arrays."""
    result = Hinted(matrix)
    result.points, result.preconditioning_matrix = points, preconditioning_matrix
    return result


def submatrix(matrix: Sparse, chosen: Array) -> Hinted:
    """Return the rows and columns of a mask, with their coordinates if the matrix has any."""
    points = getattr(matrix, "points", None)
    return hinted(matrix[chosen][:, chosen], None if points is None else points[:, chosen])
