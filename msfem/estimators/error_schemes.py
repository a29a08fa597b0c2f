"""The schemes that advance the error equation. Each takes one Newton iteration per step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msfem.arrays import Array, finite_or_zero
from msfem.estimators.error_equation import ErrorEquation, Residual
from msfem.estimators.error_step import ErrorStep, times
from msfem.estimators.schedule import ErrorState
from msfem.fem.kinetics import Kinetics, Spectrum
from msfem.lazy import lazy
from msfem.linalg.newton import newton

_TOLERANCE = 0.1  # of a linear solve, relative to the error
_MOST_GROWTH = 2.0  # times in one step, which only a run's own long steps exceed
_LARGE = 0.01  # of the spread
_STIFF = 1.2  # reaction times in one step, beyond which BDF2 cannot take a decay explicitly


@dataclass(eq=False)
class ErrorSchemes:
    """One step of the error equation, implicit in A. Each scheme returns the new e.

    Attributes:
        last: Where the step starts.
        t: The time of the data where it ends.
        v: The run's nodal values there; `rates`, `residuals` and `spectrum` are of those.
        coarse: By species, M c′ there, and the change of the coefficients since the start.
        negligible: By species, an error of a linear solve that is too small to matter.
    """

    equations: Sequence[ErrorEquation]
    kinetics: Kinetics
    last: ErrorState
    length: float
    t: float
    v: Array
    rates: Array
    residuals: Sequence[Residual]
    spectrum: Spectrum
    coarse: Sequence[tuple[Array, Array]]
    negligible: Array

    def bdf2(self) -> Array:
        """Return e by the second-order scheme, with the reaction at the extrapolated error."""
        last, length = self.last, self.length
        shift = length * (last.length + length) / (last.length + 2 * length)
        history, guess = (last.error + s * last.slope for s in (length - shift, length))
        ahead = self._extrapolated() if last.growth > 0 and not last.kinked else guess
        return self._solve(shift, history, self.feedback(ahead), ahead, guess)

    def euler(self) -> Array:
        """Return e by the first-order scheme, with the reaction at the start."""
        error = self.last.error
        return self._solve(self.length, error, self._feedback_at_start(self.length), error, error)

    def first(self, own_step: float, parts: int, with_transients: bool = False) -> Array:
        """Return e after the step from t = 0, in some Euler steps.

        e(0) reacts only for the run's `own_step`. `with_transients` adds the residuals of the
        coarse state's fast decay in the same steps.
        """
        start, before = self.last.error, self._feedback_at_start(own_step)
        error, guess, dt = start, 0 * self.v, self.length / parts
        given = zip(self.equations, self.residuals, self.coarse, strict=True)
        transients = [each.transients(r, *own, dt, parts) for each, r, own in given]
        for part in range(parts):
            early, later = np.clip(own_step / dt - part, 0, 1), guess if parts > 1 else error
            feedback = early * before + (1 - early) * self.feedback(later)
            at = early * start + (1 - early) * later
            residuals = list(map(next, transients)) if with_transients else None
            error = guess = self._solve(dt, error, feedback, at, guess, residuals)
        return error

    def feedback(self, error: Array) -> Array:
        """Return R(v + e) − R(v) at the step's end."""
        return feedback(self.kinetics, self.v, self.rates, error, self.t)

    def _extrapolated(self) -> Array:
        """Return e for the reaction at the step's end, such that its growth is of third order.

        At a rate μ, a straight line loses ⅔ (μ Δt)² of the exponent, which adds up over many growth
        times. The true e would gain half as much. So the line gets ⅔ of the bend that each node's
        own rate implies.
        """
        last = self.last
        ratios = finite_or_zero(last.error / (last.error - last.length * last.slope))
        np.clip(ratios, 1.0, np.exp(min(last.growth * last.length, _MOST_GROWTH)), out=ratios)
        ratios **= (1 + self.length / last.length) / 3
        return last.error + self.length * last.slope * ratios

    def _feedback_at_start(self, span: float) -> Array:
        """Return the same at its start; or at its end, if it would overshoot within `span`."""
        last = self.last
        if _is_stiff(Spectrum(last.growth, last.radius), span):
            return self.feedback(last.error)
        rates = self.kinetics.rates(last.v, self.t)
        return feedback(self.kinetics, last.v, rates, last.error, self.t)

    @lazy
    def _jacobian(self) -> Array | None:
        """∂R/∂u if it is stiff, less its growth, which an implicit step would misread."""
        last, kinetics, state, spectrum = self.last, self.kinetics, self.v, self.spectrum
        # The slope of R at v says nothing of the pull on a large error, as in u³ near zero.
        if (last.latest > _LARGE * last.sizes).any():
            there = kinetics.spectrum(corrected := self.v + last.error, self.t)
            if there.radius > 2 * spectrum.radius and _is_stiff(there, self.length):
                state, spectrum = corrected, there
        if not _is_stiff(spectrum, self.length):
            return None
        growth = spectrum.growth_rate * np.eye(len(state))[..., None]
        return (kinetics.jacobian(state, self.t) - growth) * kinetics.capacity[:, None]

    def _solve(
        self,
        shift: float,
        history: Array,
        known: Array,
        at: Array,
        guess: Array,
        residuals: Sequence[Residual] | None = None,
    ) -> Array:
        """Return e, where the feedback is linearised about the error `at`, where it is `known`."""
        jacobian, last = self._jacobian, self.last
        step = ErrorStep(
            self.equations,
            shift,
            history,
            residuals or self.residuals,
            lambda e: known if jacobian is None else known + times(jacobian, e - at),
            lambda _: jacobian,
            _TOLERANCE * (1 / 3 if last.kinked else last.stretch**2),
            self.negligible,
        )
        return newton(step, guess, np.inf)


def feedback(kinetics: Kinetics, v: Array, rates: Array, error: Array, t: float) -> Array:
    """Return R(v + e) − R(v), given the latter, with zeros where R is undefined."""
    if kinetics.reaction is None:
        return rates
    # An error far beyond the solution says no more, and would only overflow.
    bound = 10 * np.maximum(v.max(axis=1), -v.min(axis=1))[:, None]
    u = np.clip(error, -bound, bound)
    u += v
    return finite_or_zero(np.subtract(kinetics.raw_rates(u, t), rates, out=u))


def _is_stiff(spectrum: Spectrum, span: float) -> bool:
    return span * spectrum.radius > _STIFF and spectrum.radius > 1.5 * spectrum.growth_rate
