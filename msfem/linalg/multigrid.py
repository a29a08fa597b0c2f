"""A V-cycle of classical algebraic multigrid (Ruge and Stüben, 1987), for many vectors at once."""

import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse, zeroed
from msfem.compiled import Floats, Indices, OutTable, Table, kernel
from msfem.linalg.coarsening import interpolation
from msfem.linalg.smoothing import Smoother

_COARSEST = 100  # unknowns; a dense inverse is then cheaper than another level


class _Level(NamedTuple):
    smoother: Smoother
    diagonal: Array
    prolong: Sparse  # in COO; the end of a short row of CSR is hard to predict

    def restricted(self, loads: Array) -> Array:
        """Return Pᵀ loads, for loads `(n, k)`."""
        coarse = zeroed((self.prolong.shape[1], loads.shape[1]))
        _add_product(self.prolong.col, self.prolong.row, self.prolong.data, loads, coarse)
        return coarse

    def add_prolonged(self, coarse: Array, x: Array) -> None:
        """Add P coarse to x."""
        _add_product(self.prolong.row, self.prolong.col, self.prolong.data, coarse, x)


class Multigrid:
    """A rough inverse of a CSR matrix, which is symmetric if that is.

    Args:
        preconditioning_matrix: A similar matrix that the coarser levels are made from.
        convects: Whether to upwind each level, without which smoothing may diverge. The
            preconditioning matrix then gets the matrix's convection too.
        lean: Whether to coarsen faster. That pays where the matrix only approximates the true one.
    """

    def __init__(
        self,
        matrix: Sparse,
        preconditioning_matrix: Sparse | None = None,
        convects: bool = False,
        lean: bool = False,
    ) -> None:
        self._levels: list[_Level] = []
        guide = matrix if preconditioning_matrix is None else preconditioning_matrix
        if convects and preconditioning_matrix is not None:
            guide = preconditioning_matrix + _balanced((matrix - matrix.T) / 2)
        while matrix.shape[0] > _COARSEST:
            if convects:
                upwinded = _upwinded(matrix)
                matrix, guide = upwinded, upwinded if guide is matrix else _upwinded(guide)
            prolong = interpolation(guide, lean)
            if prolong.shape[1] > 0.9 * prolong.shape[0]:  # no coarser, so smoothing has to do
                prolong = prolong[:, :0]
            self._levels.append(
                _Level(Smoother(matrix), matrix.diagonal(), prolong.tocoo(copy=False))
            )
            matrix = guide = sparse.csr_array(prolong.T.tocsr() @ (guide @ prolong))
        self._coarsest = matrix.toarray()
        self._inverse = np.linalg.inv(self._coarsest)

    def lumped(self, diagonal: Array) -> list[Array]:
        """Return a diagonal matrix D on each level: the next one has the row sums of PᵀDP."""
        diagonals = [diagonal]
        for level in self._levels:
            # Not by SciPy's products, which give a scalar where a level has one unknown.
            weights = np.bincount(level.prolong.row, level.prolong.data, len(level.diagonal))
            sums = level.restricted((diagonals[-1] * weights)[:, None])[:, 0]
            diagonals.append(np.maximum(sums, 0.0))  # a few weights may be negative
        return diagonals

    def plus(self, weight: float, lumped: list[Array]) -> "Multigrid":
        """Return the cycle of the matrix plus `weight` · D ≥ 0, on the same levels."""
        other = copy.copy(self)
        other._levels = [
            level._replace(diagonal=level.diagonal + weight * more)
            for level, more in zip(self._levels, lumped, strict=False)
        ]
        other._coarsest = self._coarsest + np.diag(weight * lumped[-1])
        other._inverse = np.linalg.inv(other._coarsest)
        return other

    def __call__(self, load: Array, depth: int = 0) -> Array:
        """Return one V-cycle from zero for loads `(n, k)`, with a Gauss–Seidel sweep each way."""
        if depth == len(self._levels):
            return self._inverse @ load
        level = self._levels[depth]
        x, rest = level.smoother.forward(level.diagonal, load)
        rest = level.restricted(rest)
        level.add_prolonged(self(rest, depth + 1), x)
        level.smoother.backward(level.diagonal, load, x)
        return x


@kernel
def _add_product(rows: Indices, columns: Indices, data: Floats, x: Table, y: OutTable) -> None:
    given, result, width = x.ravel(), y.ravel(), np.uint64(x.shape[1])
    if width == 1:
        for entry in range(len(data)):
            result[rows[entry]] += data[entry] * given[columns[entry]]
        return
    for entry in range(len(data)):
        target, source, weight = rows[entry] * width, columns[entry] * width, data[entry]
        for k in range(width):
            result[target + k] += weight * given[source + k]


def _upwinded(matrix: Sparse) -> Sparse:
    """Return the matrix plus the least diffusion that outweighs the convection on each link."""
    transposed = matrix.T.tocsr()
    lacking = (abs(matrix - transposed) + (matrix + transposed).minimum(0)).maximum(0)
    return sparse.csr_array(matrix - _balanced(lacking / 2))


def _balanced(links: Sparse) -> Sparse:
    """Return a matrix with the diagonal that makes its rows add up to zero."""
    return sparse.csr_array(links - sparse.diags_array(links.sum(axis=1)))
