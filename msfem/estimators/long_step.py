"""Advancing the error from one visit of the fine mesh to the next."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msfem.arrays import Array, stacked
from msfem.estimators.error_equation import ErrorEquation, Residual
from msfem.estimators.implicit_step import ImplicitStep, times
from msfem.estimators.trail import Trail
from msfem.lazy import lazy
from msfem.timestepping.kinetics import Kinetics, Pace

_TOLERANCE = 0.1  # of a linear solve, relative to the error
_LARGE = 0.01  # of the spread
_STIFF = 1.2  # reaction times in one step, beyond which BDF2 cannot take a decay explicitly


@dataclass(eq=False)
class LongStep:
    """One step of the error's equation, implicit in A. Each scheme returns the new e.

    Attributes:
        trail: Where the step starts.
        v: The run's nodal values where it ends; `reaction`, `residuals` and `pace` are of those.
        t: The time of the data there.
        coarse: By species, M c′ there, and the change of the coefficients since the start.
        negligible: By species, an error of a linear solve that is too small to matter.
    """

    equations: Sequence[ErrorEquation]
    kinetics: Kinetics
    trail: Trail
    length: float
    t: float
    v: Array
    reaction: Array
    residuals: Sequence[Residual]
    pace: Pace
    coarse: Sequence[tuple[Array, Array]]
    negligible: Array

    def bdf2(self) -> Array:
        """The second-order scheme, with the reaction at the extrapolated error."""
        trail, length = self.trail, self.length
        shift = length * (trail.length + length) / (trail.length + 2 * length)
        history, guess = (trail.error + s * trail.slope for s in (length - shift, length))
        rest = self._rest(shift, history, self._feedback(guess), guess, guess)
        del history  # the solve is the peak of a run's memory
        return self._solve(shift, guess, rest)

    def euler(self) -> Array:
        """The first-order scheme, with the reaction at the start."""
        error = self.trail.error
        rest = self._rest(self.length, error, self._feedback_at_start(self.length), error, error)
        return self._solve(self.length, error.copy(), rest)

    def first(self, own_step: float, parts: int, with_transients: bool = False) -> Array:
        """The step from t = 0 in some Euler steps; e(0) reacts only for the run's `own_step`.

        `with_transients` adds the residuals of the coarse state's fast decay in the same steps.
        """
        start, before = self.trail.error, self._feedback_at_start(own_step)
        error, guess, dt = start, 0 * self.v, self.length / parts
        given = zip(self.equations, self.residuals, self.coarse, strict=True)
        transients = [each.transients(r, *own, dt, parts) for each, r, own in given]
        for part in range(parts):
            early, later = np.clip(own_step / dt - part, 0, 1), guess if parts > 1 else error
            feedback = early * before + (1 - early) * self._feedback(later)
            at = early * start + (1 - early) * later
            residuals = list(map(next, transients)) if with_transients else None
            rest = self._rest(dt, error, feedback, at, guess, residuals)
            del feedback, at
            error = self._solve(dt, guess, rest)
        return error

    def _feedback(self, error: Array) -> Array:
        return self.kinetics.change(self.v, self.reaction, error, self.t)

    def _feedback_at_start(self, span: float) -> Array:
        """That at the end stands in for it, if it would overshoot within `span`."""
        trail, v = self.trail, self.trail.v
        if _is_stiff(Pace(trail.growth, trail.speed), span):
            return self._feedback(trail.error)
        return self.kinetics.change(v, self.kinetics.rates(v, self.t), trail.error, self.t)

    @lazy
    def _jacobians(self) -> Array | None:
        """The part of ∂R/∂u that must be implicit too."""
        trail, state, pace = self.trail, self.v, self.pace
        # The slope of R at v says nothing of the pull on a large error, as in u³ near zero.
        if (trail.latest > _LARGE * trail.sizes).any():
            there = self.kinetics.pace(corrected := self.v + trail.error, self.t)
            if there.speed > 2 * pace.speed and _is_stiff(there, self.length):
                state, pace = corrected, there
        if not _is_stiff(pace, self.length):
            return None
        return self.kinetics.stiff_part(state, self.t, pace.growth)

    def _rest(
        self,
        shift: float,
        history: Array,
        feedback: Array,
        at: Array,
        guess: Array,
        residuals: Sequence[Residual] | None = None,
    ) -> Array:
        """What a guess leaves of M (e − history) + γ A e = γ (M_h feedback + r).

        The feedback is that of the error `at`.
        """
        if self._jacobians is not None:
            feedback = feedback + times(self._jacobians, guess - at)
        terms = history, feedback, residuals or self.residuals, guess
        given = zip(self.equations, *terms, strict=True)
        return stacked([each.rest(shift, h, f, r, g) for each, h, f, r, g in given])

    def _solve(self, shift: float, guess: Array, rest: Array) -> Array:
        """e, in the place of the guess."""
        # Species that nothing couples are solved apart, as their sizes may differ widely.
        apart = [slice(s, s + 1) for s in range(len(self.v))]
        tolerance = _TOLERANCE * (1 / 3 if self.trail.kinked else self.trail.slack**2)
        for own in apart if self._jacobians is None else [slice(None)]:
            step = ImplicitStep(self.equations[own], shift, self._jacobians)
            step.improve(guess[own], rest[own], tolerance, self.negligible[own])
        return guess


def _is_stiff(pace: Pace, span: float) -> bool:
    return span * pace.speed > _STIFF and pace.speed > 1.5 * pace.growth
