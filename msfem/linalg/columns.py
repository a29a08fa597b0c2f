"""Sparse and vector algebra on the k columns of arrays of shape `(n, k)`, all in one pass."""

from typing import Any

import numpy as np

from msfem.arrays import Array, Sparse, zeroed
from msfem.compiled import Floats, Indices, OutTable, Table, helper, kernel
from msfem.linalg.lanes import combine
from msfem.threads import in_ranges

_SMALLEST_THREADED = 120_000  # rows; on one core, SciPy's call is the cheaper


def multiply(matrix: Sparse, x: Array, into: Array | None = None, factor: float = 1.0) -> Array:
    """Return `factor` · matrix · x for a CSR matrix, added to `into` in place if that is given."""
    y = zeroed((matrix.shape[0], x.shape[1])) if into is None else into
    x, work = np.ascontiguousarray(x, dtype=float), (matrix.nnz + len(y)) * x.shape[1] / 12

    def part(start: int, end: int) -> None:
        indptr = matrix.indptr[start : end + 1]
        _multiply(indptr, matrix.indices, matrix.data, x, factor, y[start:end])

    in_ranges(part, len(y), work)
    return y


def times(matrix: Sparse, x: Array) -> Array:
    """Return `matrix @ x`, on all cores if it is a large CSR matrix and x a vector."""
    is_large = len(x) >= _SMALLEST_THREADED and x.ndim == 1 and matrix.format == "csr"
    return multiply(matrix, x[:, None])[:, 0] if is_large else matrix @ x


@helper
def row_sum(indptr: Array, indices: Array, data: Array, x: Array, row: Any) -> float:
    """Return, in a kernel, one row of a CSR matrix times a flat x."""
    total = 0.0
    for entry in range(indptr[row], indptr[row + 1]):
        total += data[entry] * x[indices[entry]]
    return total


@kernel
def _multiply(
    indptr: Indices, indices: Indices, data: Floats, x: Table, factor: float, y: OutTable
) -> None:
    if x.shape[1] == 1:
        given, result = x.ravel(), y.ravel()
        for i in range(len(y)):
            result[i] += factor * row_sum(indptr, indices, data, given, i)
        return
    for i in range(len(y)):
        start, end = indptr[i], indptr[i + 1]
        combine(y[i], y[i], data[start:end], indices[start:end], x, 1.0, factor)


def dots(x: Array, y: Array) -> Array:
    """Return the dot product of each column of x with that of y."""
    return np.array([np.vdot(x, y)]) if x.shape[1] == 1 else np.einsum("nk,nk->k", x, y)


@kernel
def add_scaled(y: OutTable, factors: Floats, x: Table) -> None:
    """Add factors · x to y, with a factor per column."""
    if len(factors) == 1:
        factor, given, result = factors[0], x.ravel(), y.ravel()
        for i in range(len(y)):
            result[i] += factor * given[i]
        return
    for i in range(len(y)):
        for k in range(len(factors)):
            y[i, k] += factors[k] * x[i, k]
