"""The error in time, from runs on the same space with other steps."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, relative
from msfem.estimators.measure import frame_moments, lumped_moments, reference_norm
from msfem.estimators.traits import Traits
from msfem.exceptions import SolverError
from msfem.fem.kinetics import Spectrum
from msfem.lazy import lazy
from msfem.reduction.quasilinear import system_of
from msfem.reduction.reduced_system import ReducedSystem
from msfem.timestepping.adaptive import AdaptiveSteps
from msfem.timestepping.controller import State
from msfem.timestepping.fixed import DEFAULT_FRAMES, FixedSteps, TimeSteps, spaced
from msfem.timestepping.integrate import frames_of

ROUGH = 0.1  # an error that deserves a warning, whatever the accuracy
_PLAUSIBLE = 12.0  # times the tolerance of adaptive steps, for their error
_ASYMPTOTIC = 0.05  # a distance between two runs below which their errors follow the order
_ADVISED = 0.4  # of the tolerated error, which the advised steps aim at
_SATURATED = 0.5  # from here on, an error says little of how many steps are missing
_KRYLOV, _WINDOW = 1e-3, 64  # the other runs need only two digits, and so few validations
_FEW_SOLVES, _FEW_STEPS, _SMALL_MESH = 3, 32, 300_000
_FLOOR = 0.01  # of the whole change of u, for the spread; the other runs are too rough for less
_RESOLVED = 0.6  # Δt times the reaction's spectral radius, up to which errors follow the order

Frames = Sequence[Array]


class _Found(NamedTuple):
    errors: Array  # by species, relative to the spread
    steps: int = 0  # a number of equal steps that would do


def tolerated(accuracy: float) -> float:
    """Return the error in time above which a user's own steps give a warning."""
    return min(2 * accuracy, ROUGH)


class TimeError:
    """Compares a finished run with cheaper ones, and with dearer ones only if those disagree.

    This is Richardson's estimate: at order p, a run of k times fewer steps is off kᵖ times as far.

    Args:
        frames: The run's coefficients at t = 0 and at each frame.

    Attributes:
        sizes: By species, what the run's errors are relative to.
    """

    def __init__(self, system: ReducedSystem, controller: TimeSteps, frames: Frames) -> None:
        self._system, self._controller, self._frames = system, controller, frames
        self._fields, self._query, self._times = (
            system.reconstruction,
            system.query,
            controller.times,
        )
        self._initial = lumped_moments(self._fields.partition, self._query.start)[..., None]
        later = (frames[number] for number in range(1, len(frames)))
        self._later = frame_moments(self._fields, later)
        self.sizes = reference_norm(self._initial, self._later)

    def estimate(self, last: State, accuracy: float) -> tuple[Array, int]:
        """Return the errors by species; and for equal steps, a number of them that would do."""
        if isinstance(self._controller, AdaptiveSteps):
            return self._of_adaptive(self._controller, last)
        assert isinstance(self._controller, FixedSteps)
        return self._of_fixed(self._controller, tolerated(accuracy))

    @lazy
    def _traits(self) -> Traits:
        return Traits.of(self._controller.integrator)

    def _of_adaptive(self, controller: AdaptiveSteps, last: State) -> _Found:
        """Return the error of adaptive steps, from a run with each two of them as one."""
        if last.control.is_exact:
            return _Found(0 * self.sizes)
        gain = 2 ** min(controller.integrator.order, 2)
        errors = self._distance(self._run(controller.replay(last, 1)), floor=0) / (gain - 1)
        # Whole steps may be unstable where their halves are not.
        if errors.max() > min(ROUGH, _PLAUSIBLE * controller.tolerance):
            errors = (
                self._distance(self._run(controller.replay(last, 4)), floor=0) * gain / (gain - 1)
            )
        return _Found(errors)

    def _of_fixed(self, controller: FixedSteps, limit: float) -> _Found:
        """Return the error of equal steps, as precisely as is needed to tell it from `limit`."""
        query, steps, traits = self._query, controller.ticks, self._traits
        if traits.exponential and query.reaction is None and not query.forcing:
            return _Found(0 * self.sizes)
        order, for_data = traits.order, 2 * query.forcing.fewest_steps(query.breaks)
        growth, radius = (query.t_end * rate for rate in self._spectrum(query.t_end / steps))
        # Fewer steps than these can agree with each other, and all be wrong.
        needed, breaks = max(growth, for_data), query.breaks.within(0.0, query.t_end)
        if 8 * len(breaks) > steps:  # the breaks would cut fewer steps into the same pieces
            return self._against_parts(controller, order, max(needed, 2 * growth), limit)
        needed = max(needed, 4 * len(breaks))
        resolving = max(needed, radius / _RESOLVED)
        fewer = max(steps / 32 ** (1 / order), resolving, 4)
        while max(needed, 1) <= steps // 2:
            other = _with_steps(controller, fewer, limit, most=steps // 2)
            ratio, distance = steps / other.ticks, self._distance(self._run(other))
            errors = distance / (ratio**order - 1)
            # The distance between two fronts grows only with the root of their shift.
            bound = distance / min(np.sqrt(ratio - 1), 4)
            # Above first order, the true order may be higher, so a miss needs a closer look.
            is_sharp = distance.max() <= _ASYMPTOTIC and (order == 1 or errors.max() <= limit)
            if not (bound.max() <= limit or is_sharp):
                if 3 * other.ticks < steps and fewer < steps // 2:
                    fewer *= 4
                    continue
                if not (order == 1 and resolving <= other.ticks and bound.max() < _SATURATED):
                    break
                errors = bound
            if other.times[0] > self._times[0]:
                errors = np.maximum(errors, self._of_first_frame(controller, order, limit))
            return _Found(errors, _advice(steps, errors, order, limit))
        count = max(2 * steps, needed, 2 * growth)
        return self._against_more(controller, order, count, 2 * radius, limit)

    def _of_first_frame(self, controller: FixedSteps, order: int, limit: float) -> Array:
        """Return its error, from half steps. After a rough start it is the largest of all."""
        t = float(self._times[0])
        steps = ceil(t / controller.time(1) - 1e-9) or 1
        halved = FixedSteps(t, controller.integrator, steps, 1, _krylov(limit), parts=2)
        return self._distance(self._run(halved), [self._frames[1]]) / (1 - 0.5**order)

    def _against_parts(
        self, controller: FixedSteps, order: int, needed: float, limit: float
    ) -> _Found:
        """Return the error from the same steps in parts, none longer than the run over `needed`."""
        gaps = np.diff(self._query.breaks.times, prepend=0.0, append=controller.t_end)
        longest = min(gaps.max(), controller.time(1))
        steps = controller.t_end / longest
        if (parts := max(2, ceil(needed / steps))) * steps > max(8 * steps, 256):
            return _Found(np.full(len(self.sizes), np.inf), _rounded(8 * needed))
        given = controller.ticks, controller.fewer(DEFAULT_FRAMES), _krylov(limit), parts
        frames = self._run(FixedSteps(controller.t_end, controller.integrator, *given))
        errors = self._distance(frames, is_better=True) / (1 - parts**-order)
        return _Found(errors, max(_advice(steps, errors, order, limit), _rounded(needed)))

    def _against_more(
        self, controller: FixedSteps, order: int, count: float, stable: float, limit: float
    ) -> _Found:
        """Return the error from a run of `count` steps; `stable` ones would resolve any decay."""
        steps = controller.ticks
        if count > (most := max(8 * steps, 256)):  # dear to measure, and far too few to be right
            return _Found(np.full(len(self.sizes), np.inf), _rounded(8 * count))
        other = _with_steps(controller, count, limit)
        frames = self._run(other)
        errors = self._distance(frames, is_better=True) / (1 - (steps / other.ticks) ** order)
        if errors.max() < _SATURATED:
            return _Found(errors, max(_advice(steps, errors, order, limit), _rounded(count)))
        if min(stable, most) > other.ticks:
            frames = self._run(other := _with_steps(controller, min(stable, most), limit))
        twice = FixedSteps(
            controller.t_end, controller.integrator, 2 * other.ticks, other.saves, other.accuracy
        )
        left = 2 * self._distance(self._run(twice), frames, is_better=True)
        fewest = other.ticks if left.max() < 1 else max(other.ticks, stable)
        return _Found(errors, max(_advice(other.ticks, left, order, limit), _rounded(fewest)))

    def _run(self, controller: TimeSteps) -> Frames:
        """Return the frames after t = 0 with other steps; none if that run fails.

        On the fine mesh it takes the factorisation that is there, unless one of its own repays.
        """
        own, model = self._system, self._system.model
        steps = (
            controller.ticks * controller.parts if isinstance(controller, FixedSteps) else np.inf
        )
        # Any nearby shift serves a Krylov space, but makes a plain solve ten times as dear.
        repays = steps * controller.solves > _FEW_SOLVES
        if self._traits.exponential:
            repays = _FEW_STEPS < steps < np.inf and model.dofs < _SMALL_MESH
        shifts = own.shifts.lent(model.is_whole_mesh and not repays)
        system = system_of(model, self._query, controller.accuracy, own.breaks, own, shifts)
        start = system.state_of(system.without_lifts(self._frames[0]), 0.0)
        try:
            return list(frames_of(system, controller, start, _WINDOW))
        except SolverError:
            return []

    def _distance(
        self,
        theirs: Frames,
        ours: Frames | None = None,
        is_better: bool = False,
        floor: float = _FLOOR,
    ) -> Array:
        """Return the distance from some frames to the run's own at those times, or to `ours`."""
        if ours is None and theirs:
            ours = [self._frames[number] for number in spaced(len(self._times), len(theirs))]
        if not (theirs and ours):
            return np.full(len(self.sizes), np.inf)
        differences = (a - b for a, b in zip(theirs, ours, strict=True))
        squares = frame_moments(self._fields, differences)[:, 1].max(axis=1)
        later = frame_moments(self._fields, theirs) if is_better else self._later
        sizes = reference_norm(self._initial, later, floor)
        return relative(np.sqrt(np.abs(squares)), sizes)

    def _spectrum(self, dt: float) -> Spectrum:
        """Return the reaction's extremes at a few frames, up to one that `dt` cannot follow."""
        if self._query.reaction is None:
            return Spectrum()
        kinetics, count = self._system.kinetics, len(self._frames) - 1
        spectrum = kinetics.spectrum(self._query.start, 0.0)
        for frame in np.unique(np.linspace(1, count, 3).round()).astype(int):
            if spectrum.growth_rate * dt > 1:
                break
            v = self._fields.expand(self._frames[frame])
            spectrum = Spectrum(*np.maximum(spectrum, kinetics.spectrum(v, self._times[frame - 1])))
        return spectrum


def _krylov(limit: float) -> float:
    return min(_KRYLOV, limit / 20)


def _with_steps(
    controller: FixedSteps, count: float, limit: float, most: float = np.inf
) -> FixedSteps:
    """Return about `count` equal steps, with some of the run's frames; equal ones end a step."""
    count = min(count, most)
    saves = controller.fewer(
        min(DEFAULT_FRAMES, count) if controller.listed is None else DEFAULT_FRAMES
    )
    unit = saves if controller.listed is None else 1
    steps = unit * ceil(count / unit)
    return FixedSteps(
        controller.t_end,
        controller.integrator,
        steps - unit * (steps > most),
        saves,
        _krylov(limit),
    )


def _advice(steps: float, errors: Array, order: int, limit: float) -> int:
    error = min(errors.max(), 1.0)
    return _rounded(steps * (error / _ADVISED / limit) ** (1 / order) * max(1.0, error / 0.3))


def _rounded(steps: float) -> int:
    """Return the next number above with two significant digits, and a multiple of 20."""
    unit = max(20, 10 ** (len(str(ceil(steps))) - 2))
    return unit * ceil(steps / unit)
