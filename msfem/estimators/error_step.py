"""One implicit step of the error equation, solved roughly and with no factorisation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from msfem.arrays import Array, Solve, stacked
from msfem.compiled import Floats, OutTable, kernel
from msfem.estimators.error_equation import ErrorEquation, Residual
from msfem.linalg.flexible_cg import FlexibleCG
from msfem.linalg.newton import NonlinearEquation

_MOST_ITERATIONS = 100
_DIRECTIONS_KEPT, _MOST_NUMBERS = (3, 30), 50_000_000  # fewer on a huge mesh


@dataclass(eq=False)
class ErrorStep(NonlinearEquation):
    """M (e − history) + γ A e = γ (M₁ feedback(e) + r), for e of shape `(species, nodes)`.

    Attributes:
        feedback: R(v + e) − R(v), or what a scheme takes for it.
        jacobian: Its derivative `(species, species, nodes)` at e; None if that is left out.
        tolerance: The error of a linear solve, relative to e.
        negligible: By species, an error of a linear solve that is too small to matter.
    """

    equations: Sequence[ErrorEquation]
    shift: float
    history: Array
    residuals: Sequence[Residual]
    feedback: Callable[[Array], Array]
    jacobian: Callable[[Array], Array | None]
    tolerance: float
    negligible: Array

    def residual(self, x: Array) -> Array:
        given = zip(self.equations, self.history, self.feedback(x), self.residuals, x, strict=True)
        return stacked([each.step_residual(self.shift, h, f, r, e) for each, h, f, r, e in given])

    def linearize(self, x: Array) -> Solve:
        return partial(self._correction, x, self.jacobian(x))

    def norms(self, correction: Array) -> Array:
        pairs = zip(self.equations, correction, strict=True)
        return np.array([each.norm(own) for each, own in pairs])

    def scales(self, x: Array) -> Array:
        return np.maximum(self.norms(x), self.negligible / self.tolerance)

    def _correction(self, x: Array, jacobian: Array | None, residual: Array) -> Array:
        # Species that nothing couples are solved apart, as their sizes may differ widely.
        e, apart = x.copy(), [slice(s, s + 1) for s in range(len(x))]
        for own in apart if jacobian is None else [slice(None)]:
            solver = ShiftedSolver(self.equations[own], self.shift, jacobian)
            solver.improve(e[own], residual[own], self.tolerance, self.negligible[own])
        return np.subtract(e, x, out=e)


class ShiftedSolver:
    """Flexible CG for M + γ (A − M₁J) on the fine mesh, preconditioned by multigrid.

    Args:
        jacobian: J as `(species, species, nodes)`; None for zero.
    """

    def __init__(
        self, equations: Sequence[ErrorEquation], shift: float, jacobian: Array | None
    ) -> None:
        self._equations, self._shift, self._jacobian = equations, shift, jacobian
        self._solvers = [each.cycle(shift) for each in equations]
        self._volumes = equations[0].volumes

    def improve(self, e: Array, residual: Array, tolerance: float, negligible: Array) -> None:
        """Turn a guess e with this residual into the solution, or into NaN if that fails.

        It stops at a relative `tolerance`, or at an absolute one by species.
        """
        shape, volume = e.shape, self._volumes.sum()

        def apply(column: Array) -> Array:
            return self._apply(column.reshape(shape)).reshape(-1, 1)

        kept = int(np.clip(_MOST_NUMBERS // e.size, *_DIRECTIONS_KEPT))
        iteration = FlexibleCG(apply, residual.reshape(-1, 1), None, kept)
        change, rest = iteration.x.reshape(shape), iteration.rest.reshape(shape)
        smoothers = [self._cycles] if self._jacobian is None else [self._pointwise(), self._cycles]
        squares = np.empty((2, len(e)))
        for count in range(1, _MOST_ITERATIONS + 1):
            for smooth in smoothers:
                iteration.step(smooth(rest).reshape(-1, 1))
            _take_change(change, e, self._volumes, squares)
            moved, size = np.sqrt(squares / volume)
            # The slower the convergence, the more of the error is beyond the last update.
            if not (count * moved > np.maximum(tolerance * size, negligible)).any():
                return
        e[:] = np.nan

    def _apply(self, e: Array) -> Array:
        jacobian = self._jacobian
        densities = [None] * len(e) if jacobian is None else -self._shift * times(jacobian, e)
        given = zip(self._equations, e, densities, strict=True)
        return stacked([each.apply(self._shift, own, more) for each, own, more in given])

    def _cycles(self, load: Array) -> Array:
        return stacked([cycle(own) for cycle, own in zip(self._solvers, load, strict=True)])

    def _pointwise(self) -> Solve:
        """Return the inverse of each node's own block, which counts where J outweighs A."""
        assert self._jacobian is not None
        diagonals = np.array([each.diagonal(self._shift) for each in self._equations])
        blocks = np.eye(len(diagonals))[..., None] * diagonals
        inverses = _inverses(blocks - self._shift * self._volumes * self._jacobian)
        return lambda load: self._admissible(times(inverses, self._admissible(load)))

    def _admissible(self, e: Array) -> Array:
        pairs = zip(self._equations, e, strict=True)
        return np.array([each.admissible(own) for each, own in pairs])


@kernel
def _take_change(change: OutTable, e: OutTable, volumes: Floats, squares: OutTable) -> None:
    """Move a change into e; `squares` get ∫ change² and ∫ e² by species."""
    for s in range(len(e)):
        moved, size = 0.0, 0.0
        for i in range(len(volumes)):
            e[s, i] += change[s, i]
            moved += volumes[i] * change[s, i] ** 2
            size += volumes[i] * e[s, i] ** 2
            change[s, i] = 0.0
        squares[0, s], squares[1, s] = moved, size


def times(blocks: Array, fields: Array) -> Array:
    """Return each node's block `(species, species, nodes)` times its values `(species, nodes)`."""
    return np.einsum("ijn,jn->in", blocks, fields)


def _inverses(blocks: Array) -> Array:
    """Return each block's inverse, or the identity at a zero pivot; LAPACK is slow on tiny ones."""
    table = blocks.copy()
    with np.errstate(all="ignore"):
        for k in range(len(table)):  # Gauss and Jordan's elimination, in place
            column = table[:, k].copy()
            table[:, k], table[k, k] = 0.0, 1.0
            table[k] /= column[k]
            column[k] = 0.0
            table -= column[:, None] * table[k]
    return np.where(np.isfinite(table).all(axis=(0, 1)), table, np.eye(len(table))[..., None])
