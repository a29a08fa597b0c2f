"""Block tridiagonal LU, which spends its time in dense BLAS."""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from msfem.arrays import Array, Solve, Sparse
from msfem.exceptions import SolverError
from msfem.local_solvers.base import LocalSolver
from msfem.local_solvers.size import require_memory

_SMALLEST_BLOCK = 48  # below this, the Python loop costs more than the arithmetic


class Banded(LocalSolver, name="banded"):
    """Cuts the band into dense blocks that touch only their two neighbours.

    It suits narrow bands, and matrices made of dense blocks such as the coarse system. The
    triangular factors are kept as they are: with inverses of the diagonal blocks, a nearly
    dependent basis would lose the accuracy that the exponential needs.
    """

    def factorize(self, matrix: Sparse) -> Solve:
        order = np.arange(matrix.shape[0])
        cuts = _cuts(matrix, order)
        reordered = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        if _entries(narrower := _cuts(matrix, reordered)) < _entries(cuts):
            order, cuts, matrix = reordered, narrower, matrix[reordered][:, reordered]
        require_memory(8 * _entries(cuts), f"the banded LU of {len(order):,} unknowns")
        return _Factors(matrix, [slice(*pair) for pair in pairwise(cuts)], order).solve


class _Factors:
    """Lₖ and Uₖ in one array, with the blocks of L below and of U beside them."""

    def __init__(self, matrix: Sparse, blocks: list[slice], order: Array) -> None:
        self._blocks, self._columns, self._rows = blocks, order, order.copy()
        self._diagonal: list[Array] = []
        self._below: list[Array] = []
        self._beside: list[Array] = []
        for k, block in enumerate(blocks):
            rows = matrix[block]
            schur = rows[:, block].toarray(order="F")
            if k > 0:
                below = rows[:, blocks[k - 1]].toarray(order="F")
                below = blas.dtrsm(1.0, self._diagonal[-1], below, side=1, overwrite_b=True)
                schur = blas.dgemm(-1.0, below, self._beside[-1], 1.0, schur, overwrite_c=True)
            lu, swaps, singular = lapack.dgetrf(schur, overwrite_a=True)
            if singular:
                raise SolverError("the banded LU met a singular matrix")
            pivots = lapack.dlaswp(np.arange(len(lu), dtype=float)[:, None], swaps)
            pivots = pivots[:, 0].astype(int)
            self._rows[block] = order[block][pivots]
            self._diagonal.append(lu)
            if k > 0:
                self._below.append(below[pivots])
            if k + 1 < len(blocks):
                beside = rows[pivots][:, blocks[k + 1]].toarray(order="F")
                self._beside.append(blas.dtrsm(1.0, lu, beside, lower=1, diag=1, overwrite_b=True))

    def solve(self, load: Array) -> Array:
        x = np.asarray(load, dtype=float)[self._rows]
        parts = [x[block] for block in self._blocks]
        triangular = blas.dtrsv if x.ndim == 1 else partial(blas.dtrsm, 1.0)
        for k, part in enumerate(parts):
            if k > 0:
                part -= self._below[k - 1] @ parts[k - 1]
            part[:] = triangular(self._diagonal[k], part, lower=1, diag=1)
        for k in reversed(range(len(parts))):
            if k + 1 < len(parts):
                parts[k] -= self._beside[k] @ parts[k + 1]
            parts[k][:] = triangular(self._diagonal[k], parts[k])
        result = np.empty_like(x)
        result[self._columns] = x
        return result


def _cuts(matrix: Sparse, order: Array) -> Array:
    """Block borders such that the reordered matrix is block tridiagonal."""
    size = len(order)
    place = np.empty(size, dtype=np.int32)
    place[order] = np.arange(size)
    columns = place[matrix.indices]
    last = np.maximum.reduceat(columns, matrix.indptr[:-1])
    np.maximum.at(last, matrix.indices, np.repeat(place, np.diff(matrix.indptr)))
    reach = np.maximum.accumulate(last[order]) + 1
    cuts = [0, min(size, _SMALLEST_BLOCK)]
    while cuts[-1] < size:
        cuts.append(min(size, max(reach[cuts[-1] - 1], cuts[-1] + _SMALLEST_BLOCK)))
    return np.array(cuts)


def _entries(cuts: Array) -> float:
    return 3.0 * float(np.square(np.diff(cuts), dtype=float).sum())
