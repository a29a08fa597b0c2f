"""The error in space: the error equation, advanced beside a run in far longer steps."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, relative
from msfem.estimators.error_equation import ErrorEquation
from msfem.estimators.error_schemes import ErrorSchemes
from msfem.estimators.measure import lumped_moments, reference_norm
from msfem.estimators.schedule import ErrorState, Schedule, Snapshot, stretch
from msfem.estimators.traits import Traits
from msfem.fem.kinetics import Kinetics, Spectrum
from msfem.fem.query import Query
from msfem.lazy import lazy
from msfem.reduction.reduced_model import ReducedModel
from msfem.reduction.reduced_system import Rates, ReducedSystem
from msfem.threads import in_background
from msfem.timestepping.fixed import TimeSteps

AMPLIFIED = 3.0  # growth times so far, after which errors between frames count too
_NEGLIGIBLE = 1e-3  # of the accuracy, for the error of a linear solve
_EARLY = 1.4  # the first step reads the residual at its end, by when much of it has faded
_ROUGH_PARTS = 3  # one step would damp a rough e(0) far less than the run does
_FORGOTTEN = 0.01  # of a stiff mode
_NEAR = 0.3  # of the time of the first frame; what earlier steps damp too little is gone by then
_GROWING = 1.5  # growth times in a run, from which a corner in R matters
_KINKED_SHARE, _PIECES = 2e-3, 16  # the former of the nodes
_MOST_CORRECTED, _MOST_NUMBERS = 16, 70_000_000  # states to keep for an enrichment


class _Corrected(NamedTuple):
    t: float
    coefficients: Array
    unit: Array  # by species
    error: Array  # in that unit and in single precision, which is far finer than the estimate


class SpaceError:
    """Estimates e = u_fine − u from the residuals at some of the snapshots that it is shown.

    Args:
        keeps_states: Whether to keep some `corrected_states`.
        rounds: How often the space has been enriched with those of other runs.

    Attributes:
        state: The error equation after its latest step.
    """

    state: ErrorState

    def __init__(
        self,
        system: ReducedSystem,
        controller: TimeSteps,
        accuracy: float,
        keeps_states: bool,
        rounds: int,
    ) -> None:
        model, query = system.model, system.query
        self._fields, self._query, self._accuracy = system.reconstruction, query, accuracy
        self._kinetics, self._corrected = system.kinetics, list[_Corrected]()
        self._room = keeps_states * min(_MOST_CORRECTED, _MOST_NUMBERS // query.start.size)
        # The first steps leave a core free.
        self._prepared = in_background(partial(_equations, model, query), query.start.shape[1])
        given = query.forcing, query.t_end, controller.times, rounds > 0
        self._schedule = Schedule(model.species, *given)
        self._traits = traits = Traits.of(controller.integrator)
        # Each enrichment hides more of the error at the steps' ends, but none within them, where
        # all schemes but the implicit Euler ones meet the changing data too.
        is_blind = query.forcing and (traits.exponential or traits.order > 1)
        self._safety = 1.0 + rounds if is_blind else 1.0

    @property
    def looks_well(self) -> bool:
        """Whether nothing so far suggests that the run will be given up."""
        state = getattr(self, "state", None)
        return state is not None and not state.kinked and (state.stretch > 1 or not state.t)

    def may_pass(self, sizes: Array) -> bool:
        """Return whether all errors so far are within the accuracy, relative to these `sizes`."""
        state = getattr(self, "state", None)
        return state is None or bool(relative(state.worst, sizes).max() <= self._accuracy)

    def corrected_states(self) -> Iterator[Array]:
        """Yield v + e at some times, spread over the run."""
        for _, coefficients, unit, error in self._corrected:
            yield self._fields.expand(coefficients) + unit * error

    def see(self, snapshot: Snapshot, rates: Rates) -> None:
        """Take the next snapshot, and advance the error equation to it if that is due."""
        with np.errstate(all="ignore"):
            if snapshot.t == 0:
                self.state = self._initial(snapshot.coefficients)
            elif np.isfinite(self.state.worst).all() and self._schedule.is_due(
                self.state, snapshot
            ):
                self.state = self._next(snapshot, rates)
                self._keep(self.state)
            elif snapshot.is_frame:
                self.state = self.state._replace(skipped=True)

    def catch_up(self, frames: Iterable[tuple[float, Array]], steps: int, rates: Rates) -> None:
        """Follow a run of which only the frames are left, with `steps` steps between each two."""
        start, first = 0.0, None
        for end, last in frames:
            # The initial state is much rougher than any later one, so it is not interpolated.
            change, span = 0 * last if first is None else last - first, end - start
            for left in np.arange(steps if end else 1)[::-1] / steps:
                t, coefficients = end - left * span, last - left * change
                self.see(Snapshot(t, span / steps, coefficients, not left), rates)
            start, first = end, last if end else None

    @lazy
    def _equations(self) -> list[ErrorEquation]:
        return self._prepared()

    def _initial(self, coefficients: Array) -> ErrorState:
        start, v = self._query.start, self._fields.expand(coefficients)
        error, spectrum = start - v, self._kinetics.spectrum(start, 0.0)
        moments = lumped_moments(self._fields.partition, start)[..., None]
        return ErrorState(
            t=0.0,
            length=0.0,
            coefficients=coefficients,
            v=v,
            error=error,
            slope=0 * error,
            moments=moments,
            sizes=reference_norm(moments, moments),
            latest=np.sqrt(lumped_moments(self._fields.partition, error)[:, 1]),
            worst=np.zeros(len(v)),
            growth=spectrum.growth_rate,
            radius=spectrum.radius,
            kinked=self._is_kinked(v, error, 0.0, spectrum),
        )

    def _next(self, snapshot: Snapshot, rates: Rates) -> ErrorState:
        (t, dt, coefficients, is_frame), last = snapshot, self.state
        v, length = self._fields.expand(coefficients), t - last.t
        moments = np.dstack([last.moments, lumped_moments(self._fields.partition, v)])
        sizes = reference_norm(moments[..., :1], moments[..., 1:])
        step = self._schemes(snapshot, rates, v, sizes)
        error, safety = self._advance(step, dt, sizes)
        amplification = last.amplification + step.spectrum.growth_rate * length
        safety = max(safety, self._safety)
        counted = _raised_to_unstable_state(step, error, amplification) if last.kinked else error
        latest = safety * self._norms(counted)
        # Where errors grow, both u and u + e may end saturated, so no later frame can clear a run.
        amplified = amplification > AMPLIFIED and t >= self._query.t_end / 16
        counts = is_frame or last.skipped or amplified or not np.isfinite(latest).all()
        return ErrorState(
            t=t,
            length=length,
            coefficients=coefficients,
            v=v,
            error=error,
            slope=(error - last.error) / length,
            moments=moments,
            sizes=sizes,
            latest=latest,
            worst=np.maximum(last.worst, latest) if counts else last.worst,
            growth=step.spectrum.growth_rate,
            radius=step.spectrum.radius,
            kinked=last.kinked or self._is_kinked(v, error, step.t, step.spectrum),
            stretch=stretch(self._accuracy, sizes, latest),
            amplification=amplification,
            jumped_at=t - dt if self._schedule.jumped(snapshot) else last.jumped_at,
        )

    def _schemes(self, snapshot: Snapshot, rates: Rates, v: Array, sizes: Array) -> ErrorSchemes:
        (t, dt, coefficients, _), last, kinetics = snapshot, self.state, self._kinetics
        then, length = max(t - self._traits.lag * dt, 0.0), t - last.t
        t, then = (self._fields.breaks.beside(each, t - dt / 2) for each in (t, then))
        reaction, coarse = kinetics.rates(v, then), rates(coefficients, t, then)
        changes = [(coefficients - last.coefficients)[at] for at in self._fields.parts.values()]
        laws = self._query.laws
        terms = laws.linearized(v + self._query.offsets[:, None], last.error, then) if laws else {}
        residuals = [
            each.residual(
                v[s], reaction[s], coarse[s], changes[s] / length, dt, t, then, terms.get(s)
            )
            for s, each in enumerate(self._equations)
        ]
        at_the_end = then, v, reaction, residuals, kinetics.spectrum(v, then)
        rest = list(zip(coarse, changes, strict=True)), _NEGLIGIBLE * self._accuracy * sizes
        return ErrorSchemes(self._equations, kinetics, last, length, *at_the_end, *rest)

    def _advance(self, step: ErrorSchemes, dt: float, sizes: Array) -> tuple[Array, float]:
        """Return e by the scheme that is most like the run's, and a safety factor for its norm."""
        last, traits = self.state, self._traits
        is_euler_step = step.length < 1.5 * dt and traits.order == 1
        if last.t:
            is_smooth = last.t > last.length and step.length <= 2.5 * last.length
            return step.bdf2() if is_smooth and not is_euler_step else step.euler(), 1.0
        if is_euler_step and not traits.exponential:
            return step.first(dt, 1), 1.0
        if not (last.latest > 3 * self._accuracy * sizes).any():
            return step.first(dt, 1), _EARLY
        # Early residuals cancel part of a rough e(0), so leaving them out overstates the error.
        # They can be followed if the scheme has let their fast decay run its course.
        steps = round(step.length / dt)
        if traits.memory ** (step.length / dt) >= _FORGOTTEN:
            return step.first(dt, _ROUGH_PARTS), _EARLY
        first = partial(step.first, dt, with_transients=True)
        # A few Euler steps are taken as they are: longer ones can blow up on a stiff sink.
        if traits.order == 1 and not traits.exponential and steps <= 2 * _ROUGH_PARTS:
            return first(steps), _EARLY
        # Too few parts overstate the error at a frame nearby, and a good space would be enriched.
        error, is_near = first(_ROUGH_PARTS), step.length >= _NEAR * self._schedule.times[0]
        matters = (
            self._schedule.is_enriched or (3 * self._norms(error) > self._accuracy * sizes).any()
        )
        return first(2 * _ROUGH_PARTS) if is_near and matters else error, _EARLY

    def _keep(self, state: ErrorState) -> None:
        kept = self._corrected
        if self._room and np.isfinite(state.latest).all():
            unit = np.where(state.latest > 0, state.latest, 1.0)[:, None]
            error = (state.error / unit).astype(np.float32)
            kept.append(_Corrected(state.t, state.coefficients, unit, error))
            if len(kept) > max(self._room, 2):  # the one with the nearest neighbours goes
                times = np.array([each.t for each in kept])
                del kept[1 + int((times[2:] - times[:-2]).argmin())]

    def _is_kinked(self, v: Array, error: Array, t: float, spectrum: Spectrum) -> bool:
        grows = spectrum.growth_rate * self._query.t_end > _GROWING
        return grows and has_corner(self._kinetics, v, error, t, spectrum.growth_rate)

    def _norms(self, fields: Array) -> Array:
        norms = [each.norm(e) for each, e in zip(self._equations, fields, strict=True)]
        return np.nan_to_num(norms, nan=np.inf, posinf=np.inf)


def has_corner(kinetics: Kinetics, v: Array, error: Array, t: float, growth: float) -> bool:
    """Return whether R has a corner between v ± 2e where it grows, and so rectifies a ripple."""
    nodes = kinetics.sample(v)
    kinetics, v, error = kinetics.at(nodes), v[:, nodes], error[:, nodes]
    rates = [kinetics.raw_rates(v + s * error, t) for s in np.linspace(-2, 2, _PIECES + 1)]
    slopes = np.diff(rates, axis=0) * _PIECES / (4 * error * kinetics.capacity)
    flatter, steeper = np.sort([half.mean(axis=0) for half in np.split(slopes, 2)], axis=0)
    # A smooth R bends a little in every piece, and a corner in one or two.
    is_abrupt = np.abs(slopes[2:] - slopes[:-2]).max(axis=0) > (steeper - flatter) / 2
    corners = (steeper > growth / 4) & (flatter < steeper / 2) & is_abrupt
    corners &= np.abs(error) > 1e-10 * np.abs(v)
    return bool(corners.mean(axis=1).max() > _KINKED_SHARE)


def _raised_to_unstable_state(step: ErrorSchemes, error: Array, amplification: float) -> Array:
    """Return the error, raised up to tenfold where that would put u + e on an unstable state.

    Ahead of a front the truth may rest on such a state, at a corner of R, and never leave it. An
    estimate that misses it by however little does leave it, and soon agrees with the run again.
    """
    if (most := min(np.exp(amplification / 2 - 1), 10.0)) <= 1:
        return error
    change = step.feedback(error)
    factor = -step.rates / change  # to the root of R, by its secant
    return np.where((change * error > 0) & (factor > 1) & (factor < most), factor * error, error)


def _equations(model: ReducedModel, query: Query) -> list[ErrorEquation]:
    for fine in model.fine_matrices:  # an earlier query or the cache may have left the model
        fine.prepare(query.t_end)
    given = zip(model.species, model.fine_matrices, query.offsets, strict=True)
    return [ErrorEquation(galerkin, fine, offset, query.t_end) for galerkin, fine, offset in given]
