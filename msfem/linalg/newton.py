"""Newton's method with damping, for implicit steps, steady states and the error equation.

This is the error-oriented method of Deuflhard (Newton Methods for Nonlinear Problems, 2004). It
compares the norms of corrections, never of residuals, so neither stiffness nor units mislead it:

1. Solve G′(x) δ = −G(x).
2. For λ = 1, ½, ¼, …, solve G′(x) δ̄ = −G(x + λδ), until ‖δ̄‖ ≤ (1 − λ/4) ‖δ‖.
3. Go on from x + λδ. If δ̄ is far below δ, it serves as the next δ, and G′ is kept.
"""

from abc import ABC, abstractmethod

import numpy as np

from msfem.arrays import Array, Solve
from msfem.exceptions import SolverError

_MOST_ITERATIONS = 60  # a sharp front advances by about one cell in each
_HALVINGS = 14  # of λ
_FAST = 0.03  # ‖δ̄‖ / ‖δ‖, below which a new Jacobian would not repay its cost
_ROUNDING_FLOOR = 1e-7  # a correction that stalls below this share of x is rounding noise
_NEW = 1e-4  # a block below this share of δ̄ has only just left zero, and has no scale yet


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


def newton(equation: NonlinearEquation, x: Array, tolerance: float) -> Array:
    """Return a root near the guess x, once a correction is within a relative `tolerance`.

    An infinite tolerance takes one undamped iteration: the linearly implicit form of a scheme.
    The result is not finite if G is not finite at the guess.
    """
    solve = equation.linearize(x)
    correction = solve(residual := equation.residual(x))
    if tolerance == np.inf or not np.isfinite(correction).all():
        return x + correction
    for _ in range(_MOST_ITERATIONS):
        scales = np.maximum(equation.scales(x), equation.scales(x + correction))
        sizes = _relative(equation.norms(correction), scales)
        if sizes.max() <= tolerance and equation.limited(x, correction) is correction:
            return x + correction
        is_noise = sizes.max() <= _ROUNDING_FLOOR
        for damping in 0.5 ** np.arange(1 if is_noise else _HALVINGS):
            step = equation.limited(x, damped := damping * correction)
            following = solve(residual := equation.residual(x + step))
            contraction = _contraction(sizes, _relative(equation.norms(following), scales))
            # A limited step has left the Newton direction, along which alone the test holds.
            if contraction <= 1 - damping / 4 or (step is not damped and contraction < np.inf):
                break
        else:
            if is_noise:
                return x + correction
            break
        x, correction = x + step, following
        if not contraction <= _FAST:
            solve = equation.linearize(x)
            correction = solve(residual)
    raise NotConvergedError("Newton's method did not converge")


def _relative(norms: Array, scales: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.where(norms == 0, 0.0, norms / scales)


def _contraction(before: Array, after: Array) -> float:
    """Return ‖δ̄‖ / ‖δ‖ from the relative norms of their blocks."""
    counts = after < 1 / _NEW
    if np.isnan(after).any() or not before[counts].any():
        return np.inf
    return float(np.linalg.norm(after[counts]) / np.linalg.norm(before[counts]))
