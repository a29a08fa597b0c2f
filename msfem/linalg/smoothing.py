"""The Gauss–Seidel sweeps of a multigrid, for a matrix L + D + U."""

import numpy as np

from msfem.arrays import Array, Sparse, csr, csr_room, scattered
from msfem.compiled import Floats, Indices, OutFloats, OutIndices, OutTable, Table, kernel
from msfem.lazy import lazy
from msfem.linalg.columns import multiply, row_sum
from msfem.linalg.lanes import combine

_ROUNDING = 1e-14


def skewness(matrix: Sparse) -> float:
    """Return about the largest unsymmetric part of a row, relative to its diagonal."""
    signs = np.sign(scattered(matrix.shape[0]) - 0.5)
    return float(np.abs((matrix @ signs - signs @ matrix) / matrix.diagonal()).max(initial=0.0))


class Smoother:
    """Holds L and U of a CSR matrix. Loads and solutions are `(n, k)`.

    For one vector, the time goes into reading the matrix. So U is then applied by columns in the
    same pass as L, and a symmetric matrix is stored and read only once.
    """

    def __init__(self, matrix: Sparse) -> None:
        self._lower = _triangle(matrix, -1)
        is_symmetric = skewness(matrix) < _ROUNDING
        self._mirrored = self._lower if is_symmetric else _triangle(matrix, 1).T.tocsr()

    def forward(self, diagonal: Array, load: Array) -> tuple[Array, Array]:
        """Return x = (L + D)⁻¹ load, and its residual −U x."""
        x = np.empty(load.shape)
        if load.shape[1] == 1:
            rest = np.empty_like(x)
            _sweep_forward(*self._triangles, diagonal, load[:, 0], x[:, 0], rest[:, 0])
            return x, rest
        _sweep_block(*_parts(self._lower), diagonal, load, False, x)
        return x, multiply(self._upper, x, factor=-1)

    def backward(self, diagonal: Array, load: Array, x: Array) -> None:
        """Overwrite x with (D + U)⁻¹ (load − L x)."""
        if load.shape[1] == 1:
            _sweep_backward(*self._triangles, diagonal, load[:, 0].copy(), x[:, 0])
        else:
            rest = multiply(self._lower, x, into=load.copy(), factor=-1)
            _sweep_block(*_parts(self._upper), diagonal, rest, True, x)

    @lazy
    def _upper(self) -> Sparse:
        return self._mirrored.T.tocsr()

    @property
    def _triangles(self) -> tuple[Array, Array, Array, Array, Array, Array]:
        return *_parts(self._lower), *_parts(self._mirrored)


def _parts(matrix: Sparse) -> tuple[Array, Array, Array]:
    return matrix.indptr, matrix.indices, matrix.data


@kernel
def _sweep_forward(
    indptr: Indices,
    indices: Indices,
    lower: Floats,
    column_ptr: Indices,
    column_indices: Indices,
    upper: Floats,
    diagonal: Floats,
    load: Floats,
    x: OutFloats,
    rest: OutFloats,
) -> None:
    """Sweep one vector. Each row waits for the one before, so little lies between the two."""
    for i in range(len(x)):
        value = load[i]
        for entry in range(indptr[i], indptr[i + 1]):
            value -= lower[entry] * x[indices[entry]]
        value *= 1 / diagonal[i]
        x[i], rest[i] = value, 0.0
        for entry in range(column_ptr[i], column_ptr[i + 1]):
            rest[column_indices[entry]] -= upper[entry] * value


@kernel
def _sweep_backward(
    indptr: Indices,
    indices: Indices,
    lower: Floats,
    column_ptr: Indices,
    column_indices: Indices,
    upper: Floats,
    diagonal: Floats,
    load: OutFloats,
    x: OutFloats,
) -> None:
    for step in range(len(x)):
        i = np.uint32(len(x) - 1 - step)
        x[i] = value = (load[i] - row_sum(indptr, indices, lower, x, i)) * (1 / diagonal[i])
        for entry in range(column_ptr[i], column_ptr[i + 1]):
            load[column_indices[entry]] -= upper[entry] * value


@kernel
def _sweep_block(
    indptr: Indices,
    indices: Indices,
    triangle: Floats,
    diagonal: Floats,
    load: Table,
    backward: bool,
    x: OutTable,
) -> None:
    for i in range(len(x) - 1, -1, -1) if backward else range(len(x)):
        start, end, scale = indptr[i], indptr[i + 1], 1 / diagonal[i]
        combine(x[i], load[i], triangle[start:end], indices[start:end], x, scale, -scale)


def _triangle(matrix: Sparse, side: int) -> Sparse:
    """Return the entries below the diagonal, for `side` −1, or above it."""
    room = csr_room(matrix.shape[0], matrix.nnz)
    _select(matrix.indptr, matrix.indices, matrix.data, side, *room)
    return csr(*room, matrix.shape[0])


@kernel
def _select(
    indptr: Indices,
    indices: Indices,
    data: Floats,
    side: int,
    values: OutFloats,
    columns: OutIndices,
    starts: OutIndices,
) -> None:
    end = 0
    for i in range(len(indptr) - 1):
        for entry in range(indptr[i], indptr[i + 1]):
            if (indices[entry] - i) * side > 0:
                columns[end], values[end] = indices[entry], data[entry]
                end += 1
        starts[i + 1] = end
