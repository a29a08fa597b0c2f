"""A dense LU of the band."""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.linalg import blas
from scipy.sparse.csgraph import reverse_cuthill_mckee

from msfem.arrays import Array, Solve, Sparse, by_columns
from msfem.exceptions import SolverError
from msfem.linalg.size import require_memory
from msfem.linalg.solver import LocalSolver


class Banded(LocalSolver, name="banded"):
    """An LU in the given order, or in the Cuthill–McKee one if its band is narrower.

    It suits matrices that fill their band, such as the coarse system with its dense blocks. It
    does not pivot, which these positive matrices do not need: LAPACK's pivoting would widen the
    band by half, and double the time of a solve.
    """

    def factorize(self, matrix: Sparse) -> Solve:
        size, entries = matrix.shape[0], sparse.coo_array(matrix)
        orders = np.arange(size), reverse_cuthill_mckee(matrix, symmetric_mode=True)
        places = [np.argsort(order).astype(np.int32) for order in orders]
        widths = [int(np.abs(at[entries.row] - at[entries.col]).max()) for at in places]
        best = int(np.argmin(widths))
        order, place, width = orders[best], places[best], widths[best]
        panel = int(np.clip(width // 8, 16, 192))
        reach = width + panel  # a panel's corners stick out of the band, and hold zeros
        height = 2 * reach + 1
        require_memory(8.0 * size * height, f"the banded LU of {size:,} unknowns")
        storage = np.zeros((size + 1) * height)
        square = as_strided(storage[reach:], (size, size), (8, 8 * (height - 1)))
        square[place[entries.row], place[entries.col]] = entries.data
        _factorize(square, width, panel)
        # BLAS reads the top rows of a band, so each factor gets a view that starts at its own.
        lower, upper = (
            storage[top : top + size * height].reshape(size, height).T for top in (reach, panel)
        )

        def solve(load: Array) -> Array:
            x = blas.dtbsv(width, lower, load[order], lower=1, diag=1, overwrite_x=True)
            return blas.dtbsv(width, upper, x, overwrite_x=True)[place]

        return by_columns(solve)


def _factorize(square: Array, width: int, panel: int) -> None:
    """Overwrite a matrix with L and U, touching nothing beyond `width + panel` of its diagonal."""
    for start in range(0, len(square), panel):
        own, rest = slice(start, start + panel), slice(start + panel, start + panel + width)
        corner = np.array(square[own, own], order="F")
        for k in range(len(corner)):
            if not abs(corner[k, k]) > 0:
                raise SolverError("the banded LU met a zero pivot; try the `superlu` solver")
            corner[k + 1 :, k] /= corner[k, k]
            corner[k + 1 :, k + 1 :] -= corner[k + 1 :, k, None] * corner[k, k + 1 :]
        square[own, own] = corner
        if rest.start < len(square):
            square[rest, own] = below = blas.dtrsm(1.0, corner, square[rest, own], side=1)
            square[own, rest] = beside = blas.dtrsm(1.0, corner, square[own, rest], lower=1, diag=1)
            square[rest, rest] -= (beside.T @ below.T).T
