"""Products with a sparse matrix that is made of dense blocks."""

from collections.abc import Callable

import numpy as np

from msfem.arrays import Array, Sparse

_PANEL_ROWS = 16
_FEWEST_ENTRIES_PER_ROW = 48
_MOST_ENTRIES = 5_000_000  # beyond the caches, a second copy of the matrix does not pay


def product(matrix: Sparse) -> Callable[[Array], Array]:
    """A function from x to `matrix @ x`.

    Where neighbouring rows share their columns, they are packed into dense panels, whose batched
    product is about three times as fast as CSR's.
    """
    size = matrix.shape[0]
    if not _FEWEST_ENTRIES_PER_ROW * size <= matrix.nnz <= _MOST_ENTRIES:
        return matrix.dot
    panel, row = np.divmod(np.repeat(np.arange(size), np.diff(matrix.indptr)), _PANEL_ROWS)
    keys, entry = np.unique(panel * size + matrix.indices, return_inverse=True)
    owner, column = np.divmod(keys, size)
    slot = np.arange(len(keys)) - np.searchsorted(owner, owner)
    count, width = -(-size // _PANEL_ROWS), slot.max() + 1
    if count * _PANEL_ROWS * width > 2.5 * matrix.nnz:
        return matrix.dot
    columns = np.zeros((count, width, 1), dtype=np.intp)
    columns[owner, slot, 0] = column
    panels = np.zeros((count, _PANEL_ROWS, width))
    panels[panel, row, slot[entry]] = matrix.data
    return lambda x: (panels @ x.take(columns)).ravel()[:size]
