"""Array types and the small array helpers that every layer shares."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a SciPy sparse array
Matrix: TypeAlias = Any  # dense or sparse
Solve: TypeAlias = Callable[[Array], Array]

_GRAM_RESOLVES = 1e-6  # the least relative singular value that VᵀV still shows


def sum_blocks(blocks: Sequence[Matrix], indices: Sequence[Array], size: int) -> Sparse:
    """The `(size, size)` sum of square blocks, each placed at its own rows and columns."""
    entries = [sparse.coo_array(block) for block in blocks]
    places = [index.astype(np.int32) for index in indices]
    rows = np.concatenate([at[block.row] for block, at in zip(entries, places, strict=True)])
    columns = np.concatenate([at[block.col] for block, at in zip(entries, places, strict=True)])
    values = np.concatenate([block.data for block in entries])
    return sparse.csr_array((values, (rows, columns)), shape=(size, size))


def added(first: Sparse, second: Sparse, weight: float = 1.0) -> Sparse:
    """first + weight · second in CSR; ten times as fast where both have one pattern."""
    if not second.nnz:
        return first
    if np.array_equal(first.indptr, second.indptr) and np.array_equal(
        first.indices, second.indices
    ):
        structure = first.indices.copy(), first.indptr.copy()
        return sparse.csr_array((first.data + weight * second.data, *structure), first.shape)
    return first + weight * second


def by_columns(solve: Solve) -> Solve:
    """A solver for loads of shape `(n,)` or `(n, k)`, from one for `(n,)` alone."""

    def solve_all(load: Array) -> Array:
        if load.ndim == 1:
            return solve(load)
        return np.array([solve(column) for column in load.T]).T.reshape(load.shape)

    return solve_all


def orthonormalizer(gram: Array, tolerance: float, norms: Array | None = None) -> Array:
    """T such that V T is orthonormal, given VᵀV.

    The columns of V are first divided by `norms`, or by their own. Directions whose singular
    value is then below `tolerance` times the largest are dropped.
    """
    scale = _reciprocal(np.sqrt(np.diagonal(gram)) if norms is None else norms)
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    keep = values > tolerance**2 * values.max(initial=0.0)
    return scale[:, None] * vectors[:, keep] / np.sqrt(values[keep])


def stacked_orthonormalizer(parts: Sequence[Array], tolerance: float) -> Array:
    """`orthonormalizer` for V = `parts` stacked, and a tolerance too small for VᵀV."""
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
    """Evenly spread numbers in (0, 1) that follow no period, and are the same on any machine."""
    return np.arange(1, count + 1) * 0.6180339887498949 % 1.0
