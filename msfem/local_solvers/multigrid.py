"""A V-cycle of algebraic multigrid, for one vector or many at once."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse, csr, csr_room
from msfem.compiled import Floats, Indices, OutFloats, OutIndices, kernel
from msfem.local_solvers.coarsening import interpolation
from msfem.local_solvers.columns import multiply, sweep

_COARSEST = 100  # unknowns


class _Level(NamedTuple):
    lower: Sparse
    diagonal: Array
    upper: Sparse
    prolong: Sparse


class Multigrid:
    """A rough inverse of a CSR matrix, which is symmetric if that is.

    Args:
        stand_in: A similar matrix that the coarser levels are made from.
        convects: Whether to upwind each level, without which smoothing may diverge. The stand-in
            then gets the matrix's convection too.
    """

    def __init__(
        self, matrix: Sparse, stand_in: Sparse | None = None, convects: bool = False
    ) -> None:
        self._levels: list[_Level] = []
        guide = matrix if stand_in is None else stand_in
        if convects and stand_in is not None:
            guide = stand_in + _balanced((matrix - matrix.T) / 2)
        while matrix.shape[0] > _COARSEST:
            if convects:
                upwinded = _upwinded(matrix)
                matrix, guide = upwinded, upwinded if guide is matrix else _upwinded(guide)
            prolong = interpolation(guide)
            if prolong.shape[1] > 0.9 * prolong.shape[0]:  # no coarser, so smoothing has to do
                prolong = prolong[:, :0]
            parts = _triangle(matrix, -1), matrix.diagonal(), _triangle(matrix, 1)
            self._levels.append(_Level(*parts, prolong))
            matrix = guide = sparse.csr_array(prolong.T.tocsr() @ (guide @ prolong))
        self._inverse = np.linalg.inv(matrix.toarray())

    def __call__(self, load: Array, depth: int = 0) -> Array:
        """One cycle from zero, with a Gauss–Seidel sweep each way; `load` is `(n, k)`."""
        if depth == len(self._levels):
            return self._inverse @ load
        lower, diagonal, upper, prolong = self._levels[depth]
        x = sweep(lower, diagonal, load.copy(), backward=False)
        rest = multiply(upper, x, factor=-1)  # all that the sweep leaves of the load
        multiply(prolong, self(prolong.T @ rest, depth + 1), into=x)
        rest[:] = load
        return sweep(upper, diagonal, multiply(lower, x, into=rest, factor=-1), backward=True)


def _upwinded(matrix: Sparse) -> Sparse:
    """The matrix plus the least diffusion that outweighs the convection on each link."""
    transposed = matrix.T.tocsr()
    lacking = (abs(matrix - transposed) + (matrix + transposed).minimum(0)).maximum(0)
    return sparse.csr_array(matrix - _balanced(lacking / 2))


def _balanced(links: Sparse) -> Sparse:
    """A matrix with the diagonal that makes its rows add up to zero."""
    return sparse.csr_array(links - sparse.diags_array(links.sum(axis=1)))


def _triangle(matrix: Sparse, side: int) -> Sparse:
    """The entries below the diagonal, for `side` −1, or above it."""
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
