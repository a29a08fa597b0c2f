"""A block-diagonal matrix that leaves its blocks where they are."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Matrix, dot
from msfem.compiled import Addresses, Floats, Ints, OutFloats, OutTable, Table, kernel
from msfem.linalg.columns import multiply, row_sum
from msfem.linalg.dense import block
from msfem.linalg.lanes import combine
from msfem.linalg.pointer_table import PointerTable, floats_at, indices_at
from msfem.threads import in_ranges


class BlockDiagonal:
    """B, for `B @ vector` and `rows @ B`, from dense blocks or from sparse ones, of any shapes.

    No block is copied, so equal cells can share one, which then stays in the cache. BLAS reads the
    narrow blocks of a basis from memory at less than half the speed of these loops.

    Attributes:
        data: The entries of each block.
        indptr: The CSR row pointers of each block, if they are sparse; likewise `indices`.
    """

    __array_ufunc__ = None  # so that NumPy leaves `rows @ self` to this class

    def __init__(self, blocks: Sequence[Matrix]) -> None:
        csr = list(map(sparse.csr_array, blocks)) if any(map(sparse.issparse, blocks)) else []
        self.data = PointerTable([each.data for each in csr] or blocks, float)
        self.indptr = PointerTable((each.indptr for each in csr), np.int32)
        self.indices = PointerTable((each.indices for each in csr), np.int32)
        self._only = csr[0] if len(csr) == 1 else None
        starts = np.cumsum([(0, 0), *(each.shape for each in blocks)], axis=0)
        self._rows, self._columns = starts.T.copy()  # or each call of a kernel would copy them

    def __matmul__(self, x: Array) -> Array:
        assert len(x) == self._columns[-1]
        if self._only is not None:  # a whole mesh, whose rows the threads share
            return multiply(self._only, x[:, None])[:, 0]
        y, (times, _, layout) = np.empty(self._rows[-1]), self._kernels
        in_ranges(lambda first, end: times(*layout, first, end, x, y), len(self._rows) - 1, len(y))
        return y

    def __rmatmul__(self, rows: Array) -> Array:
        assert rows.shape[1] == self._rows[-1]
        y, (_, rows_times, layout) = np.zeros((len(rows), self._columns[-1])), self._kernels
        rows_times(*layout, rows, y)
        return y

    @property
    def _kernels(self) -> tuple[Callable[..., None], Callable[..., None], tuple[Array, ...]]:
        """The two products and their first arguments; one loop for both kinds would be slower."""
        layout = self.data.table, self._rows, self._columns
        if not len(self.indptr.table):
            return _times, _rows_times, layout
        return _sparse_times, _rows_times_sparse, (self.indptr.table, self.indices.table, *layout)


@kernel
def _times(
    data: Addresses, rows: Ints, columns: Ints, first: int, end: int, x: Floats, y: OutFloats
) -> None:
    for k in range(first, end):
        values, own, start = floats_at(data[k]), y[rows[k] : rows[k + 1]], columns[k]
        width = columns[k + 1] - start
        for i in range(len(own)):
            own[i] = dot(values, i * width, x, start, width)


@kernel
def _rows_times(data: Addresses, rows: Ints, columns: Ints, x: Table, y: OutTable) -> None:
    every = np.arange(32).astype(np.uint32)  # the rows of a strip, which stays in the cache
    for k in range(len(data)):
        width = columns[k + 1] - columns[k]
        for first in range(rows[k], rows[k + 1], len(every)):
            end = min(first + len(every), rows[k + 1])
            strip = block(floats_at(data[k]), (first - rows[k]) * width, end - first, width)
            for r in range(len(x)):
                sums = y[r, columns[k] : columns[k + 1]]
                combine(sums, sums, x[r, first:end], every, strip, 1.0, 1.0)


@kernel
def _sparse_times(
    indptrs: Addresses,
    indices: Addresses,
    data: Addresses,
    rows: Ints,
    columns: Ints,
    first: int,
    end: int,
    x: Floats,
    y: OutFloats,
) -> None:
    for k in range(first, end):
        indptr, places, values = indices_at(indptrs[k]), indices_at(indices[k]), floats_at(data[k])
        given, result = x[columns[k] :], y[rows[k] :]
        for i in range(len(indptr) - 1):
            result[i] = row_sum(indptr, places, values, given, i)


@kernel
def _rows_times_sparse(
    indptrs: Addresses,
    indices: Addresses,
    data: Addresses,
    rows: Ints,
    columns: Ints,
    x: Table,
    y: OutTable,
) -> None:
    for k in range(len(data)):
        indptr, places, values = indices_at(indptrs[k]), indices_at(indices[k]), floats_at(data[k])
        for r in range(len(x)):
            given, sums = x[r, rows[k] :], y[r, columns[k] :]
            for i in range(len(indptr) - 1):
                for entry in range(indptr[i], indptr[i + 1]):
                    sums[places[entry]] += given[i] * values[entry]
