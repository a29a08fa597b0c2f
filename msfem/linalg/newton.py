"""Newton's method with damping, for implicit steps, steady states and the error equation.

This is the error-oriented method of Deuflhard (Newton Methods for Nonlinear Problems, 2004). It
compares the norms of corrections, never of residuals, so neither stiffness nor units mislead it:

1. Solve G′(x) δ = −G(x).
2. For λ = 1, ½, ¼, …, solve G′(x) δ̄ = −G(x + λδ), until ‖δ̄‖ ≤ (1 − λ/4) ‖δ‖.
3. Go on from x + λδ. If δ̄ is far below δ, it serves as the next δ, and G′ is kept.

Step 2 judges a step by the old G′. Where a fast reaction has only just started, that is far from
the new one, and only a tiny λ passes although the full step is sound. So the full step is taken if
λ = 1/8 fails too, unless δ̄ has exploded, as an exponential law makes it do.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, Solve
from msfem.exceptions import SolverError

MOST_ITERATIONS = 60  # a sharp front advances by about one cell in each
_FEW_HALVINGS, _HALVINGS = 4, 20  # of λ
_EXPLODED = 1e10  # ‖δ̄‖ / ‖δ‖
_FAST = 0.03  # ‖δ̄‖ / ‖δ‖, below which a new Jacobian would not repay its cost
_ROUNDING_FLOOR = 1e-7  # a correction that stalls below this share of x is rounding noise


class NotConvergedError(SolverError):
    """Newton's method has found no root."""


class NonlinearEquation(ABC):
    """G(x) = 0. The unknown x consists of blocks, such as species, with units of their own."""

    @abstractmethod
    def residual(self, x: Array) -> Array:
        """Return −G(x)."""

    @abstractmethod
    def linearize(self, x: Array) -> Solve:
        """Return a function from r to G′(x)⁻¹ r, which may be approximate."""

    @abstractmethod
    def norms(self, correction: Array) -> Array:
        """Return the norm of each block of a correction."""

    def scales(self, x: Array) -> Array:
        """Return the norm that a correction of each block of x is relative to."""
        return self.norms(x)

    def limited(self, x: Array, correction: Array) -> Array:
        """Return the correction itself, or one that is cut short where it would do harm."""
        return correction

    def final(self, x: Array, correction: Array) -> Array | None:
        """Return the last correction, given one within the tolerance; None if more must follow."""
        return correction if self.limited(x, correction) is correction else None


def newton(
    equation: NonlinearEquation, x: Array, tolerance: float, most: int = MOST_ITERATIONS
) -> Array:
    """Return a root near the guess x, once a correction is within a relative `tolerance`.

    An infinite tolerance takes one undamped iteration: the linearly implicit form of a scheme.
    It fails after `most` iterations. The result is not finite if G is not so at the guess.
    """
    solve = equation.linearize(x)
    correction = solve(residual := equation.residual(x))
    if tolerance == np.inf or not np.isfinite(correction).all():
        return x + correction
    for _ in range(most):
        scales = np.maximum(equation.scales(x), equation.scales(x + correction))
        scales = np.where(scales > 0, scales, np.inf)  # a block at zero has no scale yet
        size = float(np.linalg.norm(equation.norms(correction) / scales))
        if size <= tolerance and (last := equation.final(x, correction)) is not None:
            return x + last
        trials = _trials(equation, solve, x, correction, scales * size)
        trial = next(trials)
        if not trial.passes:
            if size <= _ROUNDING_FLOOR:
                return x + correction
            count = _FEW_HALVINGS if trial.contraction < _EXPLODED else _HALVINGS
            trial = next((each for each in islice(trials, count - 1) if each.passes), trial)
        if not trial.contraction < np.inf:
            break
        x, residual, correction = trial.x, trial.residual, trial.correction
        if trial.contraction > _FAST or trial.is_limited:
            solve = equation.linearize(x)
            correction = solve(residual)
    raise NotConvergedError("Newton's method did not converge")


class _Trial(NamedTuple):
    x: Array
    residual: Array
    correction: Array  # δ̄
    contraction: float  # ‖δ̄‖ / ‖δ‖
    passes: bool
    is_limited: bool


def _trials(
    equation: NonlinearEquation, solve: Solve, x: Array, correction: Array, units: Array
) -> Iterator[_Trial]:
    """Yield the steps for λ = 1, ½, ¼, …; `units` are the scales by block in which ‖δ‖ = 1."""
    for damping in 0.5 ** np.arange(_HALVINGS):
        step = equation.limited(x, damped := damping * correction)
        following = solve(residual := equation.residual(x + step))
        contraction = float(np.linalg.norm(equation.norms(following) / units))
        # A limited step has left the Newton direction, along which alone the test holds.
        passes = contraction <= (1 - damping / 4 if step is damped else _EXPLODED)
        yield _Trial(x + step, residual, following, contraction, passes, step is not damped)
