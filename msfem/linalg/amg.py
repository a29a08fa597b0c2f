"""Krylov iterations with algebraic multigrid."""

from collections.abc import Callable
from functools import partial

import numpy as np

from msfem.arguments import positive_number
from msfem.arrays import Array, Solve, Sparse, by_columns
from msfem.exceptions import SolverError
from msfem.linalg.columns import multiply
from msfem.linalg.flexible_cg import FlexibleCG
from msfem.linalg.multigrid import Multigrid
from msfem.linalg.smoothing import skewness
from msfem.linalg.solver import LocalSolver

_MOST_ITERATIONS = 1000  # a solve that converges takes some tens
_DIRECTIONS = 30  # kept, where there is convection
_MILD_SKEW = 0.03  # of the diagonal; the directions then deal with the convection
_REMEMBERED = 12  # solutions, which take two vectors each


class AMG(LocalSolver, name="amg"):
    """Flexible conjugate gradients, preconditioned by classical algebraic multigrid.

    Args:
        tolerance: The relative residual at which a solve stops.
    """

    def __init__(self, tolerance: float = 1e-10) -> None:
        self.tolerance = positive_number(tolerance, "tolerance")

    def factorize(self, matrix: Sparse) -> Solve:
        return Iteration(matrix, self.tolerance).__call__  # not itself, which a run would loosen


class Iteration:
    """Solves with one matrix to a relative residual, or through `rough` as a run needs it.

    Attributes:
        cycle: The preconditioner.
    """

    def __init__(self, matrix: Sparse, tolerance: float = 1e-10) -> None:
        self.apply, self._tolerance = partial(multiply, matrix), tolerance
        skew = skewness(matrix)
        self._is_symmetric = skew < 1e-12
        self._weights = 1 / np.abs(matrix.diagonal()) if skew > _MILD_SKEW else None
        preconditioning_matrix = getattr(matrix, "preconditioning_matrix", None)
        self.cycle = Multigrid(
            matrix, preconditioning_matrix and preconditioning_matrix(), convects=skew > _MILD_SKEW
        )

    def __call__(self, load: Array) -> Array:
        """Return A⁻¹ load, for shape `(n,)` or `(n, k)`."""

        def is_done(krylov: FlexibleCG, _: Array, size: float) -> bool:
            return bool(np.linalg.norm(krylov.rest) <= self._tolerance * size)

        return by_columns(lambda column: self.solve(column, None, is_done))(load)

    def rough(self, tolerance: float) -> Solve:
        """Return a solver to a relative error, for one run. It starts from its last solutions."""
        return _WarmStarted(self, tolerance)

    def start(self, loads: Array, guess: Array | None, kept: int) -> FlexibleCG:
        """Return the iteration at its start. It keeps `kept` directions, or one if A = Aᵀ."""
        return FlexibleCG(
            self.apply, loads, guess, 1 if self._is_symmetric else kept, self._weights
        )

    def solve(
        self, load: Array, guess: Array | None, is_done: Callable[[FlexibleCG, Array, float], bool]
    ) -> Array:
        """Return one solution. `is_done` also gets the preconditioned residual and ‖load‖."""
        peak = np.abs(load).max(initial=0.0)  # divided out, as squares may underflow
        if peak == 0 or not np.isfinite(peak):
            return load * 0.0
        start = None if guess is None else guess[:, None] / peak
        krylov = self.start(load[:, None] / peak, start, _DIRECTIONS)
        size = float(np.linalg.norm(load / peak))
        for _ in range(_MOST_ITERATIONS):
            if is_done(krylov, direction := self.cycle(krylov.rest), size):
                return krylov.x[:, 0] * peak
            krylov.step(direction)
        raise SolverError(
            "multigrid did not converge; "
            "try the `superlu` solver, or a finer mesh if convection dominates"
        )


class _WarmStarted:
    """Starts each solve from the Galerkin solution in the span of the latest (Fischer, 1998)."""

    def __init__(self, iteration: Iteration, tolerance: float) -> None:
        self._iteration, self._tolerance, self._count = iteration, tolerance, 0
        self._solutions = self._images = np.zeros((0, 0))
        self._gram = np.zeros((_REMEMBERED, _REMEMBERED))

    def __call__(self, load: Array) -> Array:
        if not self._count:
            self._solutions, self._images = np.zeros((2, _REMEMBERED, len(load)))
        guess = None
        if self._count and np.isfinite(load).all():
            weights = np.linalg.lstsq(self._gram, self._solutions @ load, rcond=1e-12)[0]
            guess = weights @ self._solutions
        x = self._iteration.solve(load, guess, self._is_done)
        if 0 < (energy := abs(x @ load)) < np.inf:
            slot, self._count = self._count % _REMEMBERED, self._count + 1
            self._solutions[slot] = unit = x / np.sqrt(energy)
            self._images[slot] = image = self._iteration.apply(unit[:, None])[:, 0]
            self._gram[slot], self._gram[:, slot] = self._images @ unit, self._solutions @ image
        return x

    def _is_done(self, krylov: FlexibleCG, correction: Array, _: float) -> bool:
        # A cycle gives about the error itself, where a residual would see only the stiff parts.
        return bool(np.linalg.norm(correction) <= self._tolerance * np.linalg.norm(krylov.x))
