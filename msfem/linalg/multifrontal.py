"""A multifrontal sparse LU (Duff and Reid, 1983), whose work is in BLAS and without the GIL."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import issymmetric

from msfem.arrays import Array, Solve, Sparse, scattered, zeroed
from msfem.compiled import Floats, Indices, kernel
from msfem.exceptions import SolverError
from msfem.lazy import lazy
from msfem.linalg import fronts
from msfem.linalg.dense import GEMM
from msfem.linalg.dissection import Plan, Planner, plan_elements
from msfem.linalg.elements import Elements
from msfem.linalg.pointer_table import PointerTable
from msfem.linalg.size import require_memory
from msfem.linalg.solver import Condensation, LocalSolver
from msfem.linalg.subtrees import Task, stages, with_private_sums
from msfem.linalg.superlu import SuperLU
from msfem.threads import in_threads, is_worth_threads

T = TypeVar("T")
_ENTRIES_PER_NODE = 10  # of the factors, which take as long as a pass over one fine node
_BACKWARD_ERROR = 1e-10  # as accurate as the iterative solvers
_ROUNDING = 4e-16  # two roundings of the largest entry in a row


class Multifrontal(LocalSolver, name="multifrontal"):
    """A sparse LU in a nested-dissection order, without pivoting.

    The order comes from the coordinates of the unknowns, which msfem's own matrices carry. A matrix
    without them, or one that needs pivoting, goes to SuperLU. A large one is factorised and solved
    on all cores, each of which takes a subtree of the dissection.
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


class _Stored(NamedTuple):
    """L and U, as the substitutions in `fronts` take them."""

    is_symmetric: bool
    starts: Array
    outer_starts: Array
    outer: Array
    offsets: Array
    factors: Array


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
        order, starts, _, outer_starts, outer = self._plan = plan
        size, self.is_symmetric = len(order), is_symmetric
        self._order, self._place, self._free = order, np.empty_like(order), starts[-1]
        self._place[order] = np.arange(size)
        self._work = (total := int(plan.entries(is_symmetric).sum())) / _ENTRIES_PER_NODE
        self._stages = stages(plan, total)
        # Tasks need more room, and give the same factors.
        in_turn = self._stages if is_worth_threads(self._work) else stages(plan, 0)
        offsets, places, room = _layout(plan, is_symmetric, list(chain(*in_turn)))
        require_memory(8.0 * (offsets[-1] + room), f"the sparse LU of {size:,} unknowns")
        factors, stacks = np.empty(offsets[-1]), np.empty(room)
        arrays: list[Any] = [*entries, *plan, self._place, offsets, places, stacks, factors]
        for stage in in_turn:
            if not all(self._each(partial(fronts.factorize, GEMM, is_symmetric, *arrays), stage)):
                raise _ZeroPivotError("the sparse LU met a zero pivot")
        self._lu = _Stored(self.is_symmetric, starts, outer_starts, outer, offsets, factors)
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
        *below, ((root, end, _),) = self._stages
        order, forward_lu, sums = self._forward
        x = np.asarray(load.take(order), dtype=float)

        def forward(first: int, end: int, _: Array) -> None:
            x[sums[first][0]] = 0.0
            fronts.substitute(*forward_lu, first, end, first, np.empty(self._widest), x)

        def backward(first: int, end: int, _: Array) -> None:
            fronts.substitute(*self._lu, first, first, end, np.empty(self._widest), x)

        for stage in below:
            self._each(forward, stage)
            for places, targets in (sums[task.first] for task in stage):
                x[targets] += x[places]
        fronts.substitute(*self._lu, root, end - 1, end - 1, np.empty(self._widest), x)
        for stage in below[::-1]:
            self._each(backward, stage)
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

    @lazy
    def _forward(self) -> tuple[Array, _Stored, dict[int, tuple[slice, Array]]]:
        """The order with room for the tasks' private sums, the factors that use those, and them."""
        outer, sums = with_private_sums(self._plan, list(chain(*self._stages[:-1])))
        order = np.pad(self._order, (0, sum(len(targets) for _, targets in sums.values())))
        return order, self._lu._replace(outer=outer), sums

    def _each(self, function: Callable[[int, int, Array], T], stage: list[Task]) -> list[T]:
        return in_threads(lambda k: function(*stage[k]), len(stage), self._work)


def _layout(plan: Plan, is_symmetric: bool, tasks: list[Task]) -> tuple[Array, Array, int]:
    """Return where each front's factors and its update start, and the room for all updates.

    A front is whole at first, and the next one overwrites what symmetry makes needless. So each
    task ends with a gap.
    """
    sizes, whole = plan.entries(is_symmetric), plan.entries(symmetric=False)
    places, room = np.zeros_like(plan.parents), 0
    for first, end, _ in tasks:
        reach = np.cumsum(sizes[first:end])
        sizes[end - 1] += (reach + whole[first:end] - sizes[first:end]).max() - reach[-1]
        tree = plan.parents[first:end] - first, plan.outer_starts[first : end + 1]
        needed = fronts.lay_out_updates(*tree, places[first:end])
        places[first:end] += room
        room += needed
    return np.append(0, np.cumsum(sizes)), places, room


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
