"""Products with a sparse matrix that is made of dense blocks."""

from collections.abc import Callable

import numpy as np

from msfem.arrays import Array, Sparse, dot
from msfem.compiled import Floats, Indices, OutFloats, kernel
from msfem.threads import in_ranges

_FEWEST_ENTRIES_PER_ROW = 28  # more than a fine mesh has, whose rows make no panels
_ENTRIES_PER_NODE = 20  # that take as long as the work on a fine node


def product(matrix: Sparse) -> Callable[[Array], Array]:
    """A function from x to `matrix @ x`, for a CSR matrix.

    Successive rows with the same columns are a dense panel within its data. They share one
    gathering of x, and most indices are never read, which is about three times as fast.
    """
    size, indptr = matrix.shape[0], matrix.indptr.astype(np.uint32)
    if matrix.nnz < _FEWEST_ENTRIES_PER_ROW * size or not matrix.has_canonical_format:
        return matrix.dot
    indices, is_first = matrix.indices.astype(np.int32, copy=False), np.ones(size + 1)
    _mark_panels(indptr, indices, is_first)
    starts = np.flatnonzero(is_first).astype(np.uint32)

    def apply(x: Array) -> Array:
        assert x.shape == matrix.shape[1:]
        y = np.empty(size)
        in_ranges(
            lambda first, end: _times(starts[first : end + 1], indptr, indices, matrix.data, x, y),
            len(starts) - 1,
            matrix.nnz / _ENTRIES_PER_NODE,
        )
        return y

    return apply


@kernel
def _mark_panels(indptr: Indices, indices: Indices, is_first: OutFloats) -> None:
    for row in range(1, len(indptr) - 1):
        above, own = indices[indptr[row - 1] : indptr[row]], indices[indptr[row] : indptr[row + 1]]
        differs = len(own) != len(above)
        for k in range(min(len(own), len(above))):
            differs |= own[k] != above[k]
        is_first[row] = differs


@kernel
def _times(
    starts: Indices, indptr: Indices, indices: Indices, data: Floats, x: Floats, y: OutFloats
) -> None:
    gathered = np.empty(len(x))  # no row holds a column twice
    for panel in range(len(starts) - 1):
        columns = indices[indptr[starts[panel]] : indptr[starts[panel] + 1]]
        for k in range(len(columns)):
            gathered[k] = x[columns[k]]
        for row in range(starts[panel], starts[panel + 1]):
            y[row] = dot(data, indptr[row], gathered, 0, len(columns))
