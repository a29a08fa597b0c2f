"""LAPACK's banded LU."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from msfem.arrays import Array, Solve, Sparse
from msfem.exceptions import SolverError
from msfem.local_solvers.base import LocalSolver
from msfem.local_solvers.size import require_memory


class Banded(LocalSolver, name="banded"):
    """A dense LU of the band, in the given order or the Cuthill–McKee one if that is narrower.

    It suits matrices that fill their band, such as the coarse system with its dense blocks.
    """

    def factorize(self, matrix: Sparse) -> Solve:
        size, entries = matrix.shape[0], sparse.coo_array(matrix)
        orders = np.arange(size), reverse_cuthill_mckee(matrix, symmetric_mode=True)
        places = [np.argsort(order).astype(np.int32) for order in orders]
        widths = [int(np.abs(at[entries.row] - at[entries.col]).max()) for at in places]
        best = int(np.argmin(widths))
        order, place, width = orders[best], places[best], widths[best]
        require_memory(8.0 * size * (3 * width + 1), f"the banded LU of {size:,} unknowns")
        # A unit diagonal, so that the scale of the unknowns does not steer the pivoting.
        diagonal = np.abs(matrix.diagonal())
        scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        rows, columns = place[entries.row], place[entries.col]
        band = np.zeros((3 * width + 1, size), order="F")
        band[2 * width + rows - columns, columns] = (
            entries.data * scale[entries.row] * scale[entries.col]
        )
        factors, pivots, singular = lapack.dgbtrf(band, width, width, overwrite_ab=True)
        if singular:
            raise SolverError("the banded LU met a singular matrix")

        def solve(load: Array) -> Array:
            scaled = (load.T * scale).T[order]
            # SciPy shifts the pivots in place during the call, so threads need a copy.
            x = lapack.dgbtrs(factors, width, width, scaled, pivots.copy(), overwrite_b=True)[0]
            return (x[place].T * scale).T

        return solve
