"""Following the error in space beside a run, in long steps of its equation."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.estimators.error_equation import ErrorEquation
from msfem.estimators.long_step import LongStep
from msfem.estimators.measure import lumped_moments, relative, yardstick
from msfem.estimators.trail import Schedule, State, Trail, slack
from msfem.estimators.traits import Traits
from msfem.lazy import lazy
from msfem.reduction.reconstruction import Reconstruction
from msfem.reduction.reduced_model import ReducedModel
from msfem.threads import in_background
from msfem.timestepping.clock import Clock
from msfem.timestepping.dynamics import Rates
from msfem.timestepping.kinetics import Kinetics, Pace
from msfem.timestepping.query import Query

_NEGLIGIBLE = 1e-3  # of the accuracy, for the error of a linear solve
_EARLY = 1.4  # the first step reads the residual at its end, by when much of it has faded
_ROUGH_PARTS = 3  # one step would damp a rough e(0) far less than the run does
_FORGOTTEN = 0.01  # of a stiff mode
_NEAR = 0.3  # of the time of the first frame; what earlier steps damp too little is gone by then
_GROWING = 1.5  # growth times in a run, from which a kink in R matters
_MOST_CORRECTED, _MOST_NUMBERS = 16, 70_000_000
AMPLIFIED = 3.0  # growth times so far, after which errors between frames count too


class _Estimate(NamedTuple):
    error: Array
    doubt: float = 1.0  # the factor by which its norm may fall short
    least: Array | float = 0.0  # by species, the norm that the next frame may have all the same


class _Lesson(NamedTuple):
    t: float
    coefficients: Array
    unit: Array  # by species
    error: Array  # in that unit and in single precision, which is far finer than the estimate


class SpaceCheck:
    """Estimates e = u_fine − u from the residuals at some of the states that it is shown.

    Args:
        rounds: How often the space has learnt from a run.
    """

    trail: Trail

    def __init__(
        self,
        offline: ReducedModel,
        layout: Reconstruction,
        query: Query,
        clock: Clock,
        accuracy: float,
        teaches: bool,
        rounds: int,
    ) -> None:
        self._layout, self._query, self._accuracy = layout, query, accuracy
        self._lessons: list[_Lesson] = []
        self._room = teaches * min(_MOST_CORRECTED, _MOST_NUMBERS // query.start.size)
        self._parts = list(layout.parts.values())
        # The first steps leave a core free.
        self._prepared = in_background(partial(_equations, offline, query), layout.fine.node_count)
        self._kinetics = Kinetics(layout, query.reaction_of_v)
        self._schedule = Schedule(
            offline.species, query.signals, query.t_end, clock.times, rounds > 0
        )
        self._traits = traits = Traits.of(clock.integrator)
        # Each round of learning hides more of the error at the steps' ends, but none within them,
        # where all schemes but the implicit Euler ones meet the changing data too.
        is_blind = query.signals and (traits.exponential or traits.order > 1)
        self._doubt = 1.0 + rounds if is_blind else 1.0

    @property
    def looks_well(self) -> bool:
        """Whether nothing so far suggests that the run will be given up."""
        trail = getattr(self, "trail", None)
        return trail is not None and not trail.kinked and (trail.slack > 1 or not trail.t)

    def may_pass(self, sizes: Array) -> bool:
        """Whether no error so far is beyond the accuracy, relative to the run's final `sizes`."""
        trail = getattr(self, "trail", None)
        return trail is None or bool(relative(trail.worst, sizes).max() <= self._accuracy)

    def corrected(self) -> Iterator[Array]:
        """If it `teaches`, v + e at some of the visits, spread over the run."""
        for _, coefficients, unit, error in self._lessons:
            yield self._layout.expand(coefficients) + unit * error

    def see(self, state: State, rates: Rates) -> None:
        """Take note of the next state, and visit it if that is due."""
        with np.errstate(all="ignore"):
            if state.t == 0:
                self.trail = self._first(state.coefficients)
            elif np.isfinite(self.trail.worst).all() and self._schedule.is_due(self.trail, state):
                self.trail = self._visit(state, rates)
                self._keep(self.trail)
            elif state.is_frame:
                self.trail = self.trail._replace(skipped=True)

    def catch_up(self, frames: Iterable[tuple[float, Array]], steps: int, rates: Rates) -> None:
        """Follow a run of which only the frames are left, with `steps` steps between each two."""
        start, first = 0.0, None
        for end, last in frames:
            # The initial state is much rougher than any later one, so it is not interpolated.
            change, span = 0 * last if first is None else last - first, end - start
            for left in np.arange(steps if end else 1)[::-1] / steps:
                self.see(
                    State(end - left * span, span / steps, last - left * change, not left), rates
                )
            start, first = end, last if end else None

    @lazy
    def _equations(self) -> list[ErrorEquation]:
        return self._prepared()

    def _keep(self, trail: Trail) -> None:
        lessons = self._lessons
        if self._room and np.isfinite(trail.latest).all():
            unit = np.where(trail.latest > 0, trail.latest, 1.0)[:, None]
            error = (trail.error / unit).astype(np.float32)
            lessons.append(_Lesson(trail.t, trail.coefficients, unit, error))
            if len(lessons) > max(self._room, 2):  # that with the nearest neighbours goes
                times = np.array([each.t for each in lessons])
                del lessons[1 + int((times[2:] - times[:-2]).argmin())]

    def _first(self, coefficients: Array) -> Trail:
        start, v = self._query.start, self._layout.expand(coefficients)
        error, pace = start - v, self._kinetics.pace(start, 0.0)
        moments = lumped_moments(self._layout.partition, start)[..., None]
        return Trail(
            t=0.0,
            length=0.0,
            coefficients=coefficients,
            v=v,
            error=error,
            slope=0 * error,
            moments=moments,
            sizes=yardstick(moments, moments),
            latest=np.sqrt(lumped_moments(self._layout.partition, error)[:, 1]),
            worst=np.zeros(len(v)),
            growth=pace.growth,
            speed=pace.speed,
            kinked=self._is_kinked(v, error, 0.0, pace),
        )

    def _visit(self, state: State, rates: Rates) -> Trail:
        (t, dt, coefficients, is_frame), trail = state, self.trail
        v, length = self._layout.expand(coefficients), t - trail.t
        moments = np.dstack([trail.moments, lumped_moments(self._layout.partition, v)])
        sizes = yardstick(moments[..., :1], moments[..., 1:])
        step = self._long_step(state, rates, v, sizes)
        error, doubt, least = self._advance(step, dt, sizes)
        amplification = trail.amplification + step.pace.growth * length
        fear = np.clip(np.exp(amplification / 2 - 1), 1.0, 10.0)
        doubt = max(doubt, self._doubt)
        latest = doubt * self._norms(self._kinetics.feared(v, step.reaction, error, step.t, fear))
        worst = np.maximum(trail.worst, doubt * least)
        # Where errors grow, both u and u + e may end saturated, so no later frame can clear a run.
        amplified = amplification > AMPLIFIED and t >= self._query.t_end / 16
        counts = is_frame or trail.skipped or amplified or not np.isfinite(latest).all()
        return Trail(
            t=t,
            length=length,
            coefficients=coefficients,
            v=v,
            error=error,
            slope=(error - trail.error) / length,
            moments=moments,
            sizes=sizes,
            latest=latest,
            worst=np.maximum(worst, latest) if counts else worst,
            growth=step.pace.growth,
            speed=step.pace.speed,
            kinked=trail.kinked or self._is_kinked(v, error, step.t, step.pace),
            slack=slack(self._accuracy, sizes, latest),
            amplification=amplification,
            jumped_at=t - dt if self._schedule.jumped(state) else trail.jumped_at,
        )

    def _long_step(self, state: State, rates: Rates, v: Array, sizes: Array) -> LongStep:
        (t, dt, coefficients, _), trail, kinetics = state, self.trail, self._kinetics
        then, length = max(t - self._traits.lag * dt, 0.0), t - trail.t
        reaction, change = kinetics.rates(v, then), (coefficients - trail.coefficients) / length
        coarse = rates([coefficients[part] for part in self._parts], t, then)
        residuals = [
            each.residual(v[s], reaction[s], coarse[s], change[self._parts[s]], dt, t, then)
            for s, each in enumerate(self._equations)
        ]
        at_the_end = then, v, reaction, residuals, kinetics.pace(v, then)
        changes = [
            (rate, length * change[part]) for rate, part in zip(coarse, self._parts, strict=True)
        ]
        negligible = _NEGLIGIBLE * self._accuracy * sizes
        return LongStep(self._equations, kinetics, trail, length, *at_the_end, changes, negligible)

    def _advance(self, step: LongStep, dt: float, sizes: Array) -> _Estimate:
        """e by the scheme that is most like the run's."""
        trail = self.trail
        is_euler_step = step.length < 1.5 * dt and self._traits.order == 1
        if trail.t:
            settled = trail.t > trail.length and step.length <= 2.5 * trail.length
            return _Estimate(step.bdf2() if settled and not is_euler_step else step.euler())
        if is_euler_step and not self._traits.exponential:
            return _Estimate(step.first(dt, 1))
        if not (trail.latest > 3 * self._accuracy * sizes).any():
            return _Estimate(step.first(dt, 1), _EARLY)
        # Early residuals cancel part of a rough e(0), so leaving them out overstates the error.
        # They can be followed if the scheme has let their fast decay run its course.
        has_decayed = self._traits.memory ** (step.length / dt) < _FORGOTTEN
        if has_decayed and any(each.has_transients for each in self._equations):
            return self._through_transients(step, dt, sizes)
        error = step.first(dt, _ROUGH_PARTS)
        if self._schedule.wary:  # the space may have learnt this very estimate
            other = step.first(dt, _ROUGH_PARTS, with_transients=True)
            error = np.where((self._norms(other) > self._norms(error))[:, None], other, error)
        return _Estimate(error, _EARLY)

    def _through_transients(self, step: LongStep, dt: float, sizes: Array) -> _Estimate:
        """The first step from a rough e(0); in more parts, if a frame is near and that matters."""
        first, wary = partial(step.first, dt, with_transients=True), self._schedule.wary
        steps, traits = round(step.length / dt), self._traits
        if traits.order == 1 and not traits.exponential and steps <= 2 * _ROUGH_PARTS:
            return _Estimate(first(steps), _EARLY)  # more would damp what the run has kept
        error, nearness = first(_ROUGH_PARTS), step.length / self._schedule.times[0]
        matters = wary or (self._norms(error) > self._accuracy * sizes / 3).any()
        if nearness < _NEAR or not matters:
            return _Estimate(error, _EARLY)
        finer = first(2 * _ROUGH_PARTS)
        if not wary:
            return _Estimate(finer, _EARLY)
        # The space has learnt this very estimate, so its own error counts too, while that lasts.
        least = nearness**2 * (self._norms(finer) + self._norms(finer - error))
        return _Estimate(finer, _EARLY, least)

    def _is_kinked(self, v: Array, error: Array, t: float, pace: Pace) -> bool:
        grows = pace.growth * self._query.t_end > _GROWING
        return grows and self._kinetics.is_kinked(v, error, t, pace.growth)

    def _norms(self, fields: Array) -> Array:
        norms = [each.norm(e) for each, e in zip(self._equations, fields, strict=True)]
        return np.nan_to_num(norms, nan=np.inf, posinf=np.inf)


def _equations(offline: ReducedModel, query: Query) -> list[ErrorEquation]:
    for fine in offline.fine_matrices:  # an earlier query or the cache may have left the stage
        fine.prepare(query.t_end)
    given = zip(offline.species, offline.fine_matrices, query.offsets, strict=True)
    return [ErrorEquation(galerkin, fine, level, query.t_end) for galerkin, fine, level in given]
