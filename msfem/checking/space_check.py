"""Following the error in space beside a run, in long steps of its equation."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from msfem.arrays import Array
from msfem.checking.error_equation import ErrorEquation
from msfem.checking.implicit_step import ImplicitStep, times
from msfem.checking.kinetics import Kinetics, Pace
from msfem.checking.measure import yardstick
from msfem.checking.trail import Schedule, State, Trail, slack
from msfem.checking.traits import Traits
from msfem.lazy import lazy
from msfem.patches.workers import in_background
from msfem.projection.layout import Layout
from msfem.projection.offline import Offline
from msfem.stepping.clock import Clock
from msfem.stepping.dynamics import Rates
from msfem.stepping.query import Query

_TOLERANCE = 0.1  # of a linear solve, relative to the error; a third of that if R is kinked
_NEGLIGIBLE = 1e-3  # of the accuracy, likewise
_EARLY = 1.4  # the first step reads the residual at its end, by when much of it has faded
_STIFF = 1.2  # reaction times in one step, beyond which BDF2 cannot take a decay explicitly
_GROWING = 1.5  # growth times in a run, from which a kink in R matters
AMPLIFIED = 3.0  # growth times so far, after which errors between frames count too


class SpaceCheck:
    """Estimates e = u_fine − u from the residuals at some of the states that it is shown."""

    trail: Trail

    def __init__(
        self, offline: Offline, layout: Layout, query: Query, clock: Clock, accuracy: float
    ) -> None:
        self._layout, self._query = layout, query
        self._accuracy = accuracy
        self._parts = list(layout.parts.values())
        # The first steps leave a core free.
        self._prepared = in_background(partial(_equations, offline, query), layout.fine.node_count)
        self._kinetics = Kinetics(layout, query.reaction_of_v)
        self._schedule = Schedule(offline.species, query.signals, query.t_end, clock.frames)
        self._traits = Traits.of(clock.integrator)

    def see(self, state: State, rates: Rates) -> None:
        """Take note of the next state, and visit it if that is due."""
        with np.errstate(all="ignore"):
            if state.t == 0:
                self.trail = self._first(state.coefficients)
            elif np.isfinite(self.trail.worst).all() and self._schedule.is_due(self.trail, state):
                self.trail = self._visit(state, rates)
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

    def _first(self, coefficients: Array) -> Trail:
        start, v = self._query.start, self._layout.expand(coefficients)
        error, pace = start - v, self._kinetics.pace(start, 0.0)
        moments = self._moments(start)[..., None]
        sizes, latest = yardstick(moments, moments), np.sqrt(self._moments(error)[:, 1])
        fields = coefficients, v, error, 0 * error
        return Trail(
            0.0,
            0.0,
            *fields,
            moments,
            sizes,
            latest,
            0 * sizes,
            *pace,
            self._is_kinked(v, error, 0.0, pace),
        )

    def _visit(self, state: State, rates: Rates) -> Trail:
        (t, dt, coefficients, is_frame), trail = state, self.trail
        v, length = self._layout.expand(coefficients), t - trail.t
        then = max(t - self._traits.lag * dt, 0.0)
        moments = np.dstack([trail.moments, self._moments(v)])
        sizes, pace = yardstick(moments[..., :1], moments[..., 1:]), self._kinetics.pace(v, then)
        reaction = self._kinetics.rates(v, then)
        coarse = rates([coefficients[part] for part in self._parts], t, then)
        change = (coefficients - trail.coefficients) / length
        residuals = [
            each.residual(v[s], reaction[s], coarse[s], change[self._parts[s]], dt, t, then)
            for s, each in enumerate(self._equations)
        ]
        error = self._advance(state, v, reaction, residuals, then, pace, sizes)
        amplification = trail.amplification + pace.growth * length
        doubt = np.clip(np.exp(amplification / 2 - 1), 1.0, 10.0)
        latest = self._norms(self._kinetics.feared(v, reaction, error, then, doubt))
        if not trail.t and not self._is_implicit_euler(state):
            latest *= _EARLY
        # Where errors grow, both u and u + e may end saturated, so no later frame can clear a run.
        amplified = amplification > AMPLIFIED and t >= self._query.t_end / 16
        counts = is_frame or trail.skipped or amplified or not np.isfinite(latest).all()
        return Trail(
            t,
            length,
            coefficients,
            v,
            error,
            (error - trail.error) / length,
            moments,
            sizes,
            latest,
            np.maximum(trail.worst, latest) if counts else trail.worst,
            *pace,
            trail.kinked or self._is_kinked(v, error, then, pace),
            slack(self._accuracy, sizes, latest),
            amplification,
            t - dt if self._schedule.jumped(state) else trail.jumped_at,
        )

    def _is_implicit_euler(self, state: State) -> bool:
        """Whether the long step to `state` is one step of the run, and damps as that one does."""
        own_step = state.t - self.trail.t < 1.5 * state.dt
        return own_step and self._traits.order == 1 and not self._traits.exponential

    def _is_kinked(self, v: Array, error: Array, t: float, pace: Pace) -> bool:
        return pace.growth * self._query.t_end > _GROWING and self._kinetics.is_kinked(
            v, error, t, pace.growth
        )

    def _advance(
        self,
        state: State,
        v: Array,
        reaction: Array,
        residuals: list[Array],
        then: float,
        pace: Pace,
        sizes: Array,
    ) -> Array:
        """e after one long step of the implicit–explicit BDF2 scheme, or of Euler's."""
        trail, kinetics, length = self.trail, self._kinetics, state.t - self.trail.t
        own_step, tolerance = (
            length < 1.5 * state.dt,
            _TOLERANCE * (1 / 3 if trail.kinked else trail.slack**2),
        )

        is_stiff = length * pace.speed > _STIFF and pace.speed > 1.5 * pace.growth
        jacobians = kinetics.stiff_part(v, then, pace.growth) if is_stiff else None

        def step(shift: float, history: Array, feedback: Array, at: Array, guess: Array) -> Array:
            """`feedback` was taken at the error `at`."""
            if jacobians is not None:
                feedback = feedback - times(jacobians, at)
            given = zip(self._equations, history, feedback, residuals, strict=True)
            load = np.array([each.load(shift, *own) for each, *own in given])
            # Species that nothing couples are solved apart, as their sizes may differ widely.
            groups = (
                [slice(None)] if jacobians is not None else [slice(s, s + 1) for s in range(len(v))]
            )
            negligible, volumes = (
                _NEGLIGIBLE * self._accuracy * sizes,
                self._layout.partition.volumes,
            )
            return np.vstack(
                [
                    ImplicitStep(self._equations[own], volumes, shift, jacobians).solve(
                        load[own], guess[own], tolerance, negligible[own]
                    )
                    for own in groups
                ]
            )

        settled = trail.t > trail.length and length <= 2.5 * trail.length
        if settled and not (own_step and self._traits.order == 1):
            shift = length * (trail.length + length) / (trail.length + 2 * length)
            history, guess = (trail.error + s * trail.slope for s in (length - shift, length))
            return step(shift, history, kinetics.change(v, reaction, guess, then), guess, guess)
        before = kinetics.change(trail.v, kinetics.rates(trail.v, then), trail.error, then)
        if trail.t:
            return step(length, trail.error, before, trail.error, trail.error)
        # One long step would damp the projection of a jump far less than the run does, and would
        # let it react for longer than the run's first step.
        rough = (trail.latest > 3 * self._accuracy * sizes).any() and not self._is_implicit_euler(
            state
        )
        parts = 3 if rough else 1
        error, guess, dt = trail.error, 0 * v, length / parts
        for part in range(parts):
            early, later = np.clip(state.dt / dt - part, 0, 1), guess if rough else error
            feedback = early * before + (1 - early) * kinetics.change(v, reaction, later, then)
            at = early * trail.error + (1 - early) * later
            error = guess = step(dt, error, feedback, at, guess)
        return error

    def _moments(self, v: Array) -> Array:
        volumes = self._layout.partition.volumes
        return np.column_stack([v @ volumes, v**2 @ volumes]) / volumes.sum()

    def _norms(self, fields: Array) -> Array:
        norms = [each.norm(e) for each, e in zip(self._equations, fields, strict=True)]
        return np.nan_to_num(norms, nan=np.inf, posinf=np.inf)


def _equations(offline: Offline, query: Query) -> list[ErrorEquation]:
    pairs = zip(offline.species, query.levels, strict=True)
    return [ErrorEquation(galerkin, level, query.t_end) for galerkin, level in pairs]
