"""A multifrontal sparse LU (Duff and Reid, 1983), whose work is in BLAS and without the GIL."""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.linalg import issymmetric

from msfem.arrays import Array, Solve, Sparse, scattered, zeroed
from msfem.compiled import Floats, Indices, kernel
from msfem.exceptions import SolverError
from msfem.linalg import fronts
from msfem.linalg.dense import GEMM
from msfem.linalg.dissection import Plan, Planner, plan_elements
from msfem.linalg.elements import Elements
from msfem.linalg.pointer_table import PointerTable
from msfem.linalg.size import require_memory
from msfem.linalg.solver import Condensation, LocalSolver
from msfem.linalg.superlu import SuperLU

_BACKWARD_ERROR = 1e-10  # as accurate as the iterative solvers
_ROUNDING = 4e-16  # two roundings of the largest entry in a row


class Multifrontal(LocalSolver, name="multifrontal"):
    """A sparse LU in a nested-dissection order, without pivoting.

    The order comes from the coordinates of the unknowns, which msfem's own matrices carry. A matrix
    without them, or one that needs pivoting, goes to SuperLU.
    """

    def __init__(self) -> None:
        self._planner = Planner()

    def factorize(self, matrix: Sparse) -> Solve:
        factors = self._factors(matrix, np.zeros(matrix.shape[0], dtype=bool))
        if factors and _is_stable(matrix, factors.solve):
            return factors.solve
        return SuperLU().factorize(matrix)

    def eliminate(self, matrix: Sparse, kept: Array) -> Condensation:
        return self._factors(matrix, kept) or super().eliminate(matrix, kept)

    def factorize_sum(self, elements: Elements) -> Solve:
        with suppress(_ZeroPivotError):
            return Factors.of_elements(elements).solve
        return super().factorize_sum(elements)

    def _factors(self, matrix: Sparse, kept: Array) -> "Factors | None":
        if (points := getattr(matrix, "points", None)) is not None:
            with suppress(_ZeroPivotError):
                return Factors.of_matrix(matrix, points, kept, self._planner)
        return None


class _ZeroPivotError(SolverError):
    """The matrix needs pivoting."""


class Factors:
    """The LU of a matrix, but for some kept unknowns. It is a `Condensation` on those.

    Args:
        plan: The order and the fronts.
        is_symmetric: Whether the matrix is so but for rounding, which saves time and memory.
        entries: The matrix, as `fronts.factorize` takes it.

    Attributes:
        schur: The dense matrix that is left on the kept unknowns.
    """

    def __init__(self, plan: Plan, is_symmetric: bool, entries: tuple[Array, ...]) -> None:
        order, starts, parents, outer_starts, outer = plan
        size, self.is_symmetric = len(order), is_symmetric
        offsets = np.append(0, np.cumsum(plan.entries(is_symmetric)))
        length = (offsets[:-1] + plan.entries(symmetric=False)).max()  # each is whole at first
        places = np.zeros_like(parents)
        room = fronts.lay_out_updates(parents, outer_starts, places)
        require_memory(8.0 * (length + room), f"the sparse LU of {size:,} unknowns")
        factors, stacks = np.empty(length), np.empty(room)
        arrays = [*entries, *plan, offsets, places, stacks, factors]
        if not fronts.factorize(GEMM, is_symmetric, *arrays):
            raise _ZeroPivotError("the sparse LU met a zero pivot")
        self._order, self._place, self._free = order, np.empty_like(order), starts[-1]
        self._place[order] = np.arange(size)
        self._lu = self.is_symmetric, starts, outer_starts, outer, offsets, factors[: offsets[-1]]
        self._widest = int((np.diff(starts) + np.diff(outer_starts)).max())
        count = size - self._free
        self.schur: Array = stacks[places[-1] :][: count**2].reshape(count, count).copy()

    @classmethod
    def of_matrix(cls, matrix: Sparse, points: Array, kept: Array, planner: Planner) -> "Factors":
        """Factorise a CSR matrix whose unknowns are at `points`, but for the mask `kept`."""
        transposed, none = matrix.T.tocsr(), np.zeros((0, 2), np.int64)
        both = *_arrays(matrix), *_arrays(transposed)
        plan = planner(matrix, transposed, points, kept)
        return cls(plan, _are_alike(*both), (*both, none, none, none[:, 0]))

    @classmethod
    def of_elements(cls, elements: Elements) -> "Factors":
        """Factorise a sum of dense blocks. Each goes straight into a front."""
        plan, front_of = plan_elements(elements)
        in_turn, zero = np.argsort(front_of), _arrays(sparse.csr_array((elements.size,) * 2))
        blocks = PointerTable((elements.blocks[k] for k in in_turn), float)
        indices = PointerTable((elements.indices[k] for k in in_turn), np.int64)
        entries = *zero, *zero, blocks.table, indices.table, front_of[in_turn]
        return cls(plan, all(map(issymmetric, elements.blocks)), entries)

    def solve(self, load: Array) -> Array:
        """Return A⁻¹ load, for shape `(n,)` or `(n, k)`, where nothing is kept."""
        if load.ndim == 2:
            return self._substitute(self.condense(np.array(load, float, order="C")), backward=True)
        x = np.asarray(load.take(self._order), dtype=float)
        fronts.substitute(*self._lu, np.empty(self._widest), x)
        return x.take(self._place)

    def condense(self, loads: Array) -> Array:
        """Return the forward substitution of loads `(n, k)`, in their place."""
        return self._substitute(loads, backward=False)

    def extend(self, values: Array, condensed: Array | None = None) -> Array:
        """Return all unknowns `(n, k)` from the kept ones, in the place of `condensed`."""
        x = zeroed((len(self._order), values.shape[1])) if condensed is None else condensed
        x[self._order[self._free :]] = values
        return self._substitute(x, backward=True)

    def _substitute(self, x: Array, backward: bool) -> Array:
        fronts.substitute_block(*self._lu, self._order, backward, x)
        return x


def _arrays(matrix: Sparse) -> tuple[Array, Array, Array]:
    return matrix.indptr, matrix.indices, matrix.data


@kernel
def _are_alike(
    indptr: Indices,
    indices: Indices,
    data: Floats,
    their_ptr: Indices,
    their_indices: Indices,
    theirs: Floats,
) -> bool:
    """Return whether two CSR matrices list the same entries, but for rounding.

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
    """Return whether a trial solve leaves a residual of rounding size; convection can spoil it."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    load = matrix @ ((scattered(len(scale)) - 0.3) / scale)
    x = solve(load)
    size = np.linalg.norm(x * scale) + np.linalg.norm(load / scale)
    return bool(np.linalg.norm((matrix @ x - load) / scale) <= _BACKWARD_ERROR * size)
