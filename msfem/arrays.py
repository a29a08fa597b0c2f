"""Array types and the small array helpers that every layer shares."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from msfem.compiled import (
    Floats,
    Indices,
    Ints,
    OutFloats,
    OutIndices,
    OutInts,
    OutTable,
    Table,
    kernel,
    summing,
)

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a SciPy sparse array
Matrix: TypeAlias = Any  # dense or sparse
Solve: TypeAlias = Callable[[Array], Array]

GOLDEN = 0.6180339887498949  # a share of an interval that no period meets
_GRAM_RESOLVES = 1e-6  # the least relative singular value that VᵀV still shows


def sum_blocks(blocks: Sequence[Matrix], indices: Sequence[Array], size: int) -> Sparse:
    """Return the `(size, size)` sum of square blocks, each placed at its own rows and columns."""
    parts = [block.tocsr() if sparse.issparse(block) else block for block in blocks]
    counts = [
        np.diff(part.indptr) if sparse.issparse(part) else np.full(len(part), len(part))
        for part in parts
    ]
    lengths = np.bincount(np.concatenate(indices) + 1, np.concatenate(counts), size + 1)
    starts = np.cumsum(lengths.astype(np.int64))
    columns, data, filled = np.empty(starts[-1], np.int32), np.empty(starts[-1]), starts.copy()
    for part, index, count in zip(parts, indices, counts, strict=True):
        if sparse.issparse(part):
            entries = part.indices, part.data
        else:
            entries = np.tile(np.arange(len(part), dtype=np.int32), len(part)), part.ravel()
        _append_rows(index, count, *entries, filled, columns, data)
    total = csr(data, columns, starts, size)
    total.sum_duplicates()
    return total


@kernel
def _append_rows(
    index: Ints,
    counts: Ints,
    own_columns: Indices,
    own_data: Floats,
    filled: OutInts,
    columns: OutIndices,
    data: OutFloats,
) -> None:
    entry = 0
    for row in range(len(index)):
        start = filled[index[row]]
        for k in range(counts[row]):
            columns[start + k], data[start + k] = index[own_columns[entry + k]], own_data[entry + k]
        filled[index[row]] += counts[row]
        entry += counts[row]


@kernel
def add_block(block: Table, places: Indices, matrix: OutTable) -> None:
    """Add a dense square block at these rows and columns, which may repeat."""
    for i in range(len(places)):
        row, own = matrix[places[i]], block[i]
        for j in range(len(places)):
            row[places[j]] += own[j]


def csr(data: Array, indices: Array, indptr: Array, columns: int) -> Sparse:
    """Return the CSR matrix on these arrays, with 32-bit indices if they suffice."""
    kind = np.int32 if indptr[-1] < 2**31 else np.int64
    structure = (each.astype(kind, copy=False) for each in (indices[: indptr[-1]], indptr))
    return sparse.csr_array((data[: indptr[-1]], *structure), (len(indptr) - 1, columns))


def csr_room(rows: int, entries: int) -> tuple[Array, Array, Array]:
    """Return the data, indices and indptr for a kernel to fill, and for `csr` to take."""
    return np.empty(entries), np.empty(entries, np.int32), np.zeros(rows + 1, np.int32)


@summing
def dot(first: Array, at: int, second: Array, start: int, length: int) -> float:
    """Return, in a kernel, the dot product of `length` entries of two arrays from these places."""
    total = 0.0
    for k in range(length):
        total += first[np.uint64(at + k)] * second[np.uint64(start + k)]
    return total


def zeroed(shape: int | tuple[int, ...]) -> Array:
    """Return zeros to add to. A fresh page of `np.zeros` faults twice, and stops all threads."""
    array = np.empty(shape)
    array.view(np.uint8).fill(0)  # by bytes, this is twice as fast
    return array


def finite_or_zero(values: Array) -> Array:
    """Return the values, with zero for each that is infinite or no number."""
    return np.where(np.isfinite(values), values, 0.0)


def stacked(rows: Sequence[Array]) -> Array:
    """Return `np.array(rows)`, without copying a single row."""
    return rows[0][None] if len(rows) == 1 else np.array(rows)


def padded_stack(arrays: Sequence[Array]) -> Array:
    """Return `np.array(arrays)`, with zeros after those that are smaller than the others."""
    shape = np.max([array.shape for array in arrays], axis=0)
    result = np.zeros((len(arrays), *shape), dtype=arrays[0].dtype)
    for target, array in zip(result, arrays, strict=True):
        target[tuple(map(slice, array.shape))] = array
    return result


def by_columns(solve: Solve) -> Solve:
    """Return a solver for loads of shape `(n,)` or `(n, k)`, from one for `(n,)` alone."""

    def solve_all(load: Array) -> Array:
        if load.ndim == 1:
            return solve(load)
        return np.array([solve(column) for column in load.T]).T.reshape(load.shape)

    return solve_all


def orthonormalizer(gram: Array, tolerance: float, norms: Array | None = None) -> Array:
    """Return T such that V T is orthonormal, given VᵀV.

    The columns of V are first divided by `norms`, or by their own. Directions whose singular
    value is then below `tolerance` times the largest are dropped.
    """
    scale = _reciprocal(np.sqrt(np.diagonal(gram)) if norms is None else norms)
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    keep = values > tolerance**2 * values.max(initial=0.0)
    return scale[:, None] * vectors[:, keep] / np.sqrt(values[keep])


def stacked_orthonormalizer(parts: Sequence[Array], tolerance: float) -> Array:
    """Return `orthonormalizer` for V = `parts` stacked, at a tolerance too small for VᵀV."""
    # For a small result, np.dot releases the GIL and @ does not.
    gram = np.sum([np.dot(part.T, part) for part in parts], axis=0)
    transform = orthonormalizer(gram, _GRAM_RESOLVES)
    scale = _reciprocal(np.sqrt(np.diagonal(gram)))
    if transform.shape[1] == np.count_nonzero(scale):
        return transform
    triangle = np.linalg.qr(np.vstack(parts), mode="r")
    _, values, rows = np.linalg.svd(triangle * scale, full_matrices=False)
    keep = values > tolerance * values[0]
    return scale[:, None] * rows[keep].T / values[keep]


def _reciprocal(norms: Array) -> Array:
    return np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0)


def scattered(count: int) -> Array:
    """Return the golden-ratio sequence: evenly spread in (0, 1), and equal on any machine."""
    multiples = np.arange(1, count + 1) * GOLDEN
    return multiples - np.floor(multiples)  # % is ten times as slow


def scattered_indices(size: int, count: int, *more: Array) -> Array:
    """Return up to `count` scattered indices below `size`, and `more`; sorted and distinct."""
    drawn = (size * scattered(min(count, 2 * size))).astype(int)  # twice the size reaches all
    return np.unique(np.concatenate([drawn, *more]))


def relative(errors: Array, sizes: Array) -> Array:
    """Return errors / sizes: zero for no error, and infinite for one that is not a number."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.where(errors == 0, 0.0, errors / sizes), nan=np.inf, posinf=np.inf)
