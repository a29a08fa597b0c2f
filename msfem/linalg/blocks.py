"""Block-diagonal matrices that leave their blocks where they are."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Matrix, Sparse, dot
from msfem.compiled import Addresses, Floats, Ints, OutFloats, OutTable, Table, kernel
from msfem.linalg.columns import multiply, row_sum
from msfem.linalg.dense import block
from msfem.linalg.lanes import combine
from msfem.linalg.pointer_table import PointerTable, floats_at, indices_at
from msfem.threads import in_ranges


def block_diagonal(blocks: Sequence[Matrix]) -> Matrix:
    """B, for `B @ vector` and `rows @ B`, from dense blocks or from sparse ones."""
    if not any(map(sparse.issparse, blocks)):
        return _DenseBlocks(blocks)
    return _BothWays(blocks[0] if len(blocks) == 1 else sparse.block_diag(blocks, format="csr"))


class _BothWays:
    """SciPy would transpose anew for each `rows @ matrix`, at ten times a small product's cost."""

    __array_ufunc__ = None  # so that NumPy leaves `rows @ self` to this class

    def __init__(self, matrix: Sparse) -> None:
        self._matrix, self._transposed = matrix, matrix.T

    def __matmul__(self, x: Array) -> Array:
        return self._matrix @ x

    def __rmatmul__(self, rows: Array) -> Array:
        return (self._transposed @ rows.T).T


class _DenseBlocks:
    """BLAS reads such narrow blocks from memory at less than half the speed of these loops."""

    __array_ufunc__ = None  # so that NumPy leaves `rows @ self` to this class

    def __init__(self, blocks: Sequence[Array]) -> None:
        self._blocks = PointerTable(blocks, float)
        starts = np.cumsum([(0, 0), *(each.shape for each in blocks)], axis=0)
        self._rows, self._columns = starts.T.copy()  # or each call of a kernel would copy them

    def __matmul__(self, x: Array) -> Array:
        assert len(x) == self._columns[-1]
        y, layout = np.empty(self._rows[-1]), (self._blocks.table, self._rows, self._columns)
        in_ranges(lambda first, end: _times(*layout, first, end, x, y), len(self._rows) - 1, len(y))
        return y

    def __rmatmul__(self, rows: Array) -> Array:
        assert rows.shape[1] == self._rows[-1]
        y = np.zeros((len(rows), self._columns[-1]))
        _rows_times(self._blocks.table, self._rows, self._columns, rows, y)
        return y


class SparseBlocks:
    """Square blocks in CSR. Equal cells share one, which then stays in the cache.

    Attributes:
        indptr: That of each block; likewise `indices` and `data`.
    """

    def __init__(self, blocks: Sequence[Sparse]) -> None:
        self._only = blocks[0] if len(blocks) == 1 else None
        self.indptr = PointerTable((each.indptr for each in blocks), np.int32)
        self.indices = PointerTable((each.indices for each in blocks), np.int32)
        self.data = PointerTable((each.data for each in blocks), float)

    def __matmul__(self, x: Array) -> Array:
        if self._only is not None:  # it may be large enough for threads
            return multiply(self._only, x[:, None])[:, 0]
        y = np.empty(len(x))
        _sparse_times(self.indptr.table, self.indices.table, self.data.table, x, y)
        return y


@kernel
def _times(
    blocks: Addresses, rows: Ints, columns: Ints, first: int, end: int, x: Floats, y: OutFloats
) -> None:
    for k in range(first, end):
        values, own, start = floats_at(blocks[k]), y[rows[k] : rows[k + 1]], columns[k]
        width = columns[k + 1] - start
        for i in range(len(own)):
            own[i] = dot(values, i * width, x, start, width)


@kernel
def _rows_times(blocks: Addresses, rows: Ints, columns: Ints, x: Table, y: OutTable) -> None:
    every = np.arange(32).astype(np.uint32)
    for k in range(len(blocks)):
        width = columns[k + 1] - columns[k]
        for first in range(rows[k], rows[k + 1], len(every)):
            end = min(first + len(every), rows[k + 1])
            strip = block(floats_at(blocks[k]), (first - rows[k]) * width, end - first, width)
            for r in range(len(x)):
                sums = y[r, columns[k] : columns[k + 1]]
                combine(sums, sums, x[r, first:end], every, strip, 1.0, 1.0)


@kernel
def _sparse_times(
    indptrs: Addresses, indices: Addresses, data: Addresses, x: Floats, y: OutFloats
) -> None:
    start = 0
    for k in range(len(data)):
        indptr, columns, values = indices_at(indptrs[k]), indices_at(indices[k]), floats_at(data[k])
        given, result = x[start:], y[start:]
        for i in range(len(indptr) - 1):
            result[i] = row_sum(indptr, columns, values, given, i)
        start += len(indptr) - 1
