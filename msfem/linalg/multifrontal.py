"""A sparse LU in a nested-dissection order, whose work is in BLAS and without the GIL."""

import numpy as np

from msfem.arrays import Array, Solve, Sparse, scattered, zeroed
from msfem.compiled import Floats, Indices, kernel
from msfem.exceptions import SolverError
from msfem.linalg import fronts
from msfem.linalg.dense import GEMM
from msfem.linalg.dissection import plan
from msfem.linalg.size import require_memory
from msfem.linalg.solver import LocalSolver
from msfem.linalg.superlu import SuperLU

_BACKWARD_ERROR = 1e-10
_ROUNDING = 4e-16  # of the largest entry in a row


class Multifrontal(LocalSolver):
    """`Factors`; or SuperLU for a matrix that needs pivoting, or has no points among its hints."""

    def factorize(self, matrix: Sparse) -> Solve:
        if (points := getattr(matrix, "points", None)) is not None:
            try:
                solve = Factors(matrix, points).solve
            except SolverError:
                return SuperLU().factorize(matrix)
            if _is_stable(matrix, solve):
                return solve
        return SuperLU().factorize(matrix)


class Factors:
    """The LU of a CSR matrix, without pivoting, which these positive matrices do not need.

    Args:
        points: The unknowns' coordinates, `(dim, unknowns)`; they only guide the order.
        kept: A mask of unknowns that are not eliminated.

    Attributes:
        schur: The dense matrix that is left on those.
        is_symmetric: Whether the matrix is so but for rounding, which saves time and memory.
    """

    def __init__(self, matrix: Sparse, points: Array, kept: Array | None = None) -> None:
        size, transposed = matrix.shape[0], matrix.T.tocsr()
        kept = np.zeros(size, dtype=bool) if kept is None else kept
        order, starts, parents, outer_starts, outer = steps = plan(matrix, transposed, points, kept)
        rows, columns = ((each.indptr, each.indices, each.data) for each in (matrix, transposed))
        self.is_symmetric = _are_alike(*rows, *columns)
        offsets = np.append(0, np.cumsum(steps.entries(self.is_symmetric)))
        length = (offsets[:-1] + steps.entries(symmetric=False)).max()  # each is whole at first
        places = np.zeros_like(parents)
        room = fronts.lay_out_updates(parents, outer_starts, places)
        require_memory(8.0 * (length + room), f"the sparse LU of {size:,} unknowns")
        factors, stacks = np.empty(length), np.empty(room)
        storage = offsets, places, stacks, factors
        if not fronts.factorize(GEMM, self.is_symmetric, *rows, *columns, *steps, *storage):
            raise SolverError("the sparse LU met a zero pivot; try the `superlu` solver")
        self._order, self._place, self._free = order, np.empty_like(order), starts[-1]
        self._place[order] = np.arange(size)
        self._lu = self.is_symmetric, starts, outer_starts, outer, offsets, factors[: offsets[-1]]
        self._widest = int((np.diff(starts) + np.diff(outer_starts)).max())
        count = size - self._free
        self.schur: Array = stacks[places[-1] :][: count**2].reshape(count, count).copy()

    def solve(self, load: Array) -> Array:
        """A⁻¹ load, for shape `(n,)` or `(n, k)`, where nothing is kept."""
        if load.ndim == 2:
            return self._substitute(self.condense(np.array(load, float, order="C")), backward=True)
        x = np.asarray(load.take(self._order), dtype=float)
        fronts.substitute(*self._lu, np.empty(self._widest), x)
        return x.take(self._place)

    def condense(self, loads: Array) -> Array:
        """Turn loads `(n, k)` into what `extend` needs, and what the kept unknowns feel."""
        return self._substitute(loads, backward=False)

    def extend(self, values: Array, condensed: Array | None = None) -> Array:
        """All unknowns `(n, k)` from the kept ones, in the place of the `condensed` loads."""
        x = zeroed((len(self._order), values.shape[1])) if condensed is None else condensed
        x[self._order[self._free :]] = values
        return self._substitute(x, backward=True)

    def _substitute(self, x: Array, backward: bool) -> Array:
        fronts.substitute_block(*self._lu, self._order, backward, x)
        return x


@kernel
def _are_alike(
    indptr: Indices,
    indices: Indices,
    data: Floats,
    their_ptr: Indices,
    their_indices: Indices,
    theirs: Floats,
) -> bool:
    """Whether two CSR matrices list the same entries, but for rounding.

    The probe of `skewness` may miss an entry, which no iteration would make up for here.
    """
    for i in range(len(indptr) - 1):
        largest, gap = 0.0, 0.0
        for entry in range(indptr[i], indptr[i + 1]):
            if indices[entry] != their_indices[entry]:
                return False
            largest = max(largest, abs(data[entry]))
            gap += abs(data[entry] - theirs[entry])
        if indptr[i + 1] != their_ptr[i + 1] or not gap <= _ROUNDING * largest:
            return False
    return True


def _is_stable(matrix: Sparse, solve: Solve) -> bool:
    """Whether one solve leaves a residual of rounding size. Strong convection can spoil that."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    load = matrix @ ((scattered(len(scale)) - 0.3) / scale)
    x = solve(load)
    size = np.linalg.norm(x * scale) + np.linalg.norm(load / scale)
    return bool(np.linalg.norm((matrix @ x - load) / scale) <= _BACKWARD_ERROR * size)
