"""Solves with W = M + γ (A − J), where J = ∂f/∂c, by preconditioned GMRES.

While the reaction is mild, the preconditioner is M + γA, which the run has factorised anyway.
Once that converges slowly, W itself is factorised, and serves until J has moved too far from it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from msfem.arrays import Array, Solve, Sparse
from msfem.exceptions import SolverError
from msfem.lazy import lazy
from msfem.linalg.amg import AMG
from msfem.linalg.arnoldi import MOST_VECTORS, gmres
from msfem.linalg.automatic import BySize
from msfem.linalg.flexible_cg import FlexibleCG
from msfem.linalg.hints import hinted
from msfem.linalg.multigrid import Multigrid
from msfem.linalg.operator import Operator
from msfem.linalg.shifts import Shifts
from msfem.reduction.reaction_load import ReactionJacobian

ROUGH = 1e-4  # the relative error of one pass; Newton's method and `solve` refine it
_ACCURATE, _MOST_PASSES = 1e-8, 6
COUPLED_ROUNDING = 1e-12  # the share of the largest species that rounding can pass to another
_SLOW = 12  # iterations; those of a step's few solves then cost as much as a factorisation
_MISMATCH = 100.0  # of W's diagonal at a point; the preconditioned residual would hide errors
_KEPT = 2  # factorisations of W: for a step, and for its halves
_RIDGE = 1e-14  # of W's diagonal, so that rounding never makes it singular
_MOST_CYCLES, _DIRECTIONS = 200, 30


class Jacobian(LinearOperator):
    """∂f/∂c: the reaction's part, plus a matrix. Either may be None, which stands for zero."""

    def __init__(
        self,
        parts: Sequence[slice],
        reaction: ReactionJacobian | None = None,
        linear: Sparse | None = None,
    ) -> None:
        super().__init__(float, (int(parts[-1].stop),) * 2)
        self._parts, self._reaction, self._linear = parts, reaction, linear
        self.is_zero = reaction is None and linear is None

    @lazy
    def matrix(self) -> Sparse:
        """J in COO format."""
        matrix = self._reaction.matrix() if self._reaction else sparse.coo_array(self.shape)
        return matrix if self._linear is None else sparse.coo_array(matrix + self._linear)

    @lazy
    def decay_rates(self) -> Array:
        """|∂Rₛ/∂uₛ| / capacity wherever R is evaluated."""
        return self._reaction.decay_rates() if self._reaction else np.zeros((1, 1))

    def plus(self, matrix: Sparse, decay_rates: Array) -> "Jacobian":
        """Return J + `matrix`, with further rates by which a preconditioner is judged."""
        linear = matrix if self._linear is None else self._linear + matrix
        result = Jacobian(self._parts, self._reaction, linear)
        result.__dict__["decay_rates"] = np.append(self.decay_rates, decay_rates)
        return result

    def linear_diagonal(self) -> Array:
        """Return the diagonal of J without the reaction's part."""
        return np.zeros(self.shape[0]) if self._linear is None else self._linear.diagonal()

    def _matvec(self, v: Array) -> Array:
        v = np.ravel(v).astype(float, copy=False)
        product = np.zeros(len(v)) if self._linear is None else self._linear @ v
        if self._reaction:
            product += self._reaction.times([v[part] for part in self._parts])
        return product

    def _rmatvec(self, v: Array) -> Array:
        v = np.ravel(v).astype(float, copy=False)
        product = np.zeros(len(v)) if self._linear is None else v @ self._linear
        if self._reaction:
            product += self._reaction.transposed_times([v[part] for part in self._parts])
        return product


class _Factorised(NamedTuple):
    solve: Solve
    decay_rates: Array  # those of its J


class Preconditioners:
    """The latest factorisations of W in one run.

    Attributes:
        has_j: Whether M + γA has been given up as a preconditioner.
        most_kept: Their number. With none, each J gets its own.
    """

    def __init__(self, operators: Sequence[Operator], parts: list[slice], shifts: Shifts) -> None:
        self.each, self.shifts = list(zip(operators, parts, strict=True)), shifts
        self.has_j, self._kept = False, dict[float, _Factorised]()
        self.most_kept = _KEPT

    def find(self, shift: float, jacobian: Jacobian) -> Solve | None:
        """Return a kept solver of W that is near enough to this J, if there is one."""
        kept = self._kept.get(shift)
        return kept.solve if kept and _is_near(shift, kept.decay_rates, jacobian) else None

    def factorize(self, shift: float, jacobian: Jacobian) -> Solve:
        """Return a new solver of W, and keep it."""
        self._kept.pop(shift, None)
        # Old ones go first, as there may be no room for one more.
        while self._kept and len(self._kept) >= self.most_kept:
            del self._kept[next(iter(self._kept))]
        solve, self.has_j = self.solver(shift, jacobian), True
        if self.most_kept:
            self._kept[shift] = _Factorised(solve, jacobian.decay_rates)
        return solve

    def solver(self, shift: float, jacobian: Jacobian, transposed: bool = False) -> Solve:
        """Return a solver of W or of Wᵀ: an LU, or multigrid on each species' own block."""
        operators, coupling = [operator for operator, _ in self.each], jacobian.matrix
        blocks = [each.matrix(shift) for each in operators]
        matrix = _sum_with_symmetric_pattern(blocks, -shift * coupling)
        matrix = sparse.csr_array(matrix.T) if transposed else matrix
        first, solver = operators[0], operators[0].solver
        if first.points is not None:
            matrix = hinted(matrix, np.hstack([np.asarray(each.points) for each in operators]))
        is_large = isinstance(solver, BySize) and not solver.is_direct(matrix)
        if not ((is_large or isinstance(solver, AMG)) and first.preconditioning_matrix):
            return solver.factorize(matrix)
        cycles, coupling = [], coupling.tocsr()
        for (operator, part), block in zip(self.each, blocks, strict=True):
            assert operator.preconditioning_matrix is not None
            decay = sparse.diags_array(np.maximum(-shift * coupling[part, part].sum(axis=1), 0))
            own = sparse.csr_array((block.T if transposed else block) + decay)
            convects = abs(block - block.T).max() > 1e-12 * block.diagonal().max()
            near = operator.preconditioning_matrix(shift) + decay
            cycles.append((Multigrid(own, near, convects), part))
        return partial(_by_multigrid, matrix, cycles)


class Linearization:
    """The matrices W = M + γ (A − J) of one J, for any shift γ.

    Args:
        solve_shifted: `System.solve`.
    """

    def __init__(
        self,
        preconditioners: Preconditioners,
        jacobian: Jacobian,
        solve_shifted: Callable[..., Array],
    ) -> None:
        self.jacobian, self._preconditioners = jacobian, preconditioners
        self._each, self._solve_shifted = preconditioners.each, solve_shifted
        self._exact: dict[float, Solve] = {}  # the solvers that have this very J
        self._latest_transposed: tuple[float, Solve, Solve] | None = None

    def apply(self, shift: float, v: Array) -> Array:
        """Return W v."""
        product = np.concatenate([each.apply_shifted(shift, v[part]) for each, part in self._each])
        return product if self.jacobian.is_zero else product - shift * self.jacobian._matvec(v)

    def solve(self, shift: float, load: Array, *, transposed: bool = False) -> Array:
        """Return W⁻¹ load, or W⁻ᵀ load, to a relative 1e-8 or as near as rounding allows."""
        solve: Solve = partial(self.solve_roughly, shift)
        apply: Solve = partial(self.apply, shift)
        if transposed:
            solve, apply = self._transposed(shift)
        x = solve(load)
        for _ in range(_MOST_PASSES):
            x = x + (correction := solve(load - apply(x)))
            sizes = np.maximum(norms := self._norms(x), COUPLED_ROUNDING * norms.max())
            # The correction is itself right to `ROUGH`.
            if not (ROUGH * self._norms(correction) > _ACCURATE * sizes).any():
                return x
        raise SolverError("the linearised system cannot be solved to 1e-8; take more steps")

    def solve_roughly(self, shift: float, load: Array, negligible: Array | float = 0.0) -> Array:
        """Return W⁻¹ load to a relative 1e-4, or to a `negligible` norm by species."""
        kept, jacobian = self._preconditioners, self.jacobian
        if shift not in self._exact:
            near = kept.find(shift, jacobian)
            if near is None and not kept.has_j and _is_near(shift, 0.0, jacobian):
                cheap = kept.shifts.for_solve(shift)
                near = partial(self._solve_shifted, cheap, rough=True)
                if jacobian.is_zero and cheap == shift:
                    return near(load)
            if near is not None:
                most = MOST_VECTORS if jacobian.is_zero else _SLOW
                x, converged = self._iterate(shift, near, load, negligible, most)
                if converged:
                    return x
            near = None  # its memory is needed
            self._exact[shift] = kept.factorize(shift, jacobian)
        # Where the ridge outweighs M, the factorisation is wrong in the slowest modes.
        ridge_rate = _RIDGE / np.finfo(float).eps * max(e.rounding_rate for e, _ in self._each)
        if shift * ridge_rate > ROUGH:
            return self._iterate(shift, self._exact[shift], load, 0.0, MOST_VECTORS)[0]
        return self._exact[shift](load)

    def _transposed(self, shift: float) -> tuple[Solve, Solve]:
        """Return a solver of Wᵀ, and the product with it."""
        if self._latest_transposed is None or self._latest_transposed[0] != shift:
            solve = self._preconditioners.solver(shift, self.jacobian, transposed=True)
            blocks = sparse.block_diag([each.matrix(shift) for each, _ in self._each])
            self._latest_transposed = shift, solve, (blocks - shift * self.jacobian.matrix).T.dot
        return self._latest_transposed[1:]

    def _iterate(
        self, shift: float, near: Solve, load: Array, negligible: Array | float, most: int
    ) -> tuple[Array, bool]:
        """Return GMRES's solution with the preconditioner `near`, and whether it converged."""
        start = near(load)
        norms = self._norms(start)
        if not np.isfinite(norms).all():
            return start, True  # the caller names the species
        # Each species is measured against its own size, so that units do not matter.
        scales = np.maximum(norms, negligible / ROUGH)
        weights = np.where(scales > 1e-150, scales, np.inf) ** -2.0

        def weigh(v: Array) -> Array:
            pairs = zip(weights, self._each, strict=True)
            return np.concatenate([w * each.apply_definite_mass(v[at]) for w, (each, at) in pairs])

        return gmres(lambda v: near(self.apply(shift, v)), weigh, start, 0.0, ROUGH, most)

    def _norms(self, v: Array) -> Array:
        return np.array([each.norm(v[part]) for each, part in self._each])


def _is_near(shift: float, decay_rates: Array | float, jacobian: Jacobian) -> bool:
    """Return whether a preconditioner with those decay rates has about the diagonal of W."""
    if np.ndim(decay_rates) and np.shape(decay_rates) != jacobian.decay_rates.shape:
        return False  # the hyper-reduction has chosen other points
    ratios = (1 + shift * jacobian.decay_rates) / (1 + shift * decay_rates)
    return bool(ratios.min() > 1 / _MISMATCH and ratios.max() < _MISMATCH)


def _sum_with_symmetric_pattern(blocks: Sequence[Sparse], coupling: Sparse) -> Sparse:
    """Return diag(blocks) + coupling with a ridge, in the form that a `LocalSolver` expects."""
    own, diagonal = sparse.block_diag(blocks, format="coo"), np.arange(coupling.shape[0])
    ridge = _RIDGE * (np.abs(own.diagonal()) + np.abs(coupling.diagonal()))
    data = own.data, coupling.data, np.zeros(coupling.nnz), ridge
    rows = own.row, coupling.row, coupling.col, diagonal
    columns = own.col, coupling.col, coupling.row, diagonal
    places = (np.concatenate(each, dtype=np.int32) for each in (rows, columns))
    return sparse.csr_array((np.concatenate(data), tuple(places)), coupling.shape)


def _by_multigrid(matrix: Sparse, cycles: Sequence[tuple[Solve, slice]], load: Array) -> Array:
    weights = 1 / np.abs(matrix.diagonal())
    iteration = FlexibleCG(matrix.dot, load[:, None], None, _DIRECTIONS, weights)
    for _ in range(_MOST_CYCLES):
        if not np.linalg.norm(iteration.rest) > ROUGH / 100 * np.linalg.norm(load):
            return iteration.x[:, 0]
        iteration.step(np.concatenate([cycle(iteration.rest[part]) for cycle, part in cycles]))
    raise SolverError("multigrid did not converge; try FineSpace(solver='superlu')")
