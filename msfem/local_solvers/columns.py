"""Sparse and vector algebra on the k columns of arrays of shape `(n, k)`, all in one pass."""

import numpy as np

from msfem.arrays import Array, Sparse
from msfem.compiled import Floats, Indices, OutTable, Table, helper, kernel


def multiply(matrix: Sparse, x: Array, into: Array | None = None, factor: float = 1.0) -> Array:
    """`factor` · matrix · x for a CSR matrix, added to `into` in place if that is given."""
    y = np.zeros((matrix.shape[0], x.shape[1])) if into is None else into
    _multiply(matrix.indptr, matrix.indices, matrix.data, x, factor, y)
    return y


def sweep(triangle: Sparse, diagonal: Array, x: Array, backward: bool) -> Array:
    """Solve with a diagonal plus a strict CSR triangle, in place; an upper one goes backward."""
    _sweep(triangle.indptr, triangle.indices, triangle.data, diagonal, backward, x)
    return x


@helper
def _row_sum(indptr: Array, indices: Array, data: Array, x: Array, row: int) -> float:
    total = 0.0
    for entry in range(indptr[row], indptr[row + 1]):
        total += data[entry] * x[indices[entry], 0]
    return total


@helper
def _row_sums(indptr: Array, indices: Array, data: Array, x: Array, row: int, sums: Array) -> None:
    for k in range(len(sums)):
        sums[k] = 0.0
    for entry in range(indptr[row], indptr[row + 1]):
        value, column = data[entry], indices[entry]
        for k in range(len(sums)):
            sums[k] += value * x[column, k]


@kernel
def _multiply(
    indptr: Indices, indices: Indices, data: Floats, x: Table, factor: float, y: OutTable
) -> None:
    if x.shape[1] == 1:
        for i in range(len(y)):
            y[i, 0] += factor * _row_sum(indptr, indices, data, x, i)
        return
    sums = np.zeros(x.shape[1])
    for i in range(len(y)):
        _row_sums(indptr, indices, data, x, i, sums)
        for k in range(len(sums)):
            y[i, k] += factor * sums[k]


@kernel
def _sweep(
    indptr: Indices, indices: Indices, data: Floats, diagonal: Floats, backward: bool, x: OutTable
) -> None:
    rows = range(len(x) - 1, -1, -1) if backward else range(len(x))
    if x.shape[1] == 1:
        for i in rows:
            x[i, 0] = (x[i, 0] - _row_sum(indptr, indices, data, x, i)) * (1 / diagonal[i])
        return
    sums = np.zeros(x.shape[1])
    for i in rows:
        _row_sums(indptr, indices, data, x, i, sums)
        inverse = 1 / diagonal[i]
        for k in range(len(sums)):
            x[i, k] = (x[i, k] - sums[k]) * inverse


def dots(x: Array, y: Array) -> Array:
    """The dot product of each column of x with that of y."""
    return np.array([np.vdot(x, y)]) if x.shape[1] == 1 else np.einsum("nk,nk->k", x, y)


@kernel
def add_scaled(y: OutTable, factors: Floats, x: Table) -> None:
    """y += factors · x, with a factor per column."""
    if len(factors) == 1:
        for i in range(len(y)):
            y[i, 0] += factors[0] * x[i, 0]
        return
    for i in range(len(y)):
        for k in range(len(factors)):
            y[i, k] += factors[k] * x[i, k]
