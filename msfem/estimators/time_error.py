"""The error in time, from runs on the same space with other steps."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.estimators.measure import frame_moments, lumped_moments, reference_norm, relative
from msfem.estimators.traits import Traits
from msfem.exceptions import SolverError
from msfem.fem.kinetics import Spectrum
from msfem.reduction.reduced_system import ReducedSystem
from msfem.timestepping.adaptive import AdaptiveSteps, Replay
from msfem.timestepping.controller import State
from msfem.timestepping.fixed import DEFAULT_FRAMES, FixedSteps, TimeSteps, spaced
from msfem.timestepping.integrate import frames_of

TOLERATED = 0.1  # with a user's own steps
_ADVISED = 0.04  # the error that the advised steps aim at
_SATURATED = 0.5  # from here on, an error says little of how many steps are missing
_KRYLOV, _WINDOW = 1e-3, 64  # the other runs need only two digits, and so few validations
_FEW_STEPS, _SMALL_MESH = 32, 300_000
_FLOOR = 0.01  # of the whole change of u, for the spread; the other runs are too rough for less
_RESOLVED = 0.6  # Δt times the reaction's spectral radius, up to which errors follow the order

Frames = Sequence[Array]


class _Found(NamedTuple):
    errors: Array  # by species, relative to the spread
    steps: int = 0  # the number to take instead; zero if the run's own will do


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

    def estimate(self, last: State) -> tuple[Array, int]:
        """Return the errors by species, and the number of equal steps to take instead, or zero."""
        if isinstance(self._controller, AdaptiveSteps):
            return self._of_adaptive(self._controller, self._controller.saved(last)["ends"])
        assert isinstance(self._controller, FixedSteps)
        return self._of_fixed(self._controller)

    def _of_adaptive(self, controller: AdaptiveSteps, ends: Sequence[int]) -> _Found:
        """Return the error of steps that ended at these ticks, from the same steps taken whole."""
        gain = 2 ** min(controller.integrator.order, 2)
        errors = self._distance(self._run(Replay(controller, ends, 1)), floor=0) / (gain - 1)
        if errors.max() > TOLERATED:  # whole steps may be unstable where their halves are not
            errors = (
                self._distance(self._run(Replay(controller, ends, 4)), floor=0) * gain / (gain - 1)
            )
        return _Found(errors)

    def _of_fixed(self, controller: FixedSteps) -> _Found:
        """Return the error of equal steps, only as precisely as is needed to tell it from 10%."""
        query, steps, traits = self._query, controller.ticks, Traits.of(controller.integrator)
        if traits.exponential and query.reaction is None and not query.forcing:
            return _Found(0 * self.sizes)
        growth, radius = (query.t_end * rate for rate in self._spectrum(query.t_end / steps))
        # Fewer steps than these can agree with each other, and all be wrong.
        needed = max(growth, 2 * query.forcing.fewest_steps())
        resolving = max(needed, radius / _RESOLVED)
        fewer = max(steps / 32, resolving, 4)
        while max(needed, 1) <= steps // 2:
            other = _with_steps(controller, fewer, most=steps // 2)
            # The distance between two fronts grows only with the root of their shift.
            errors = self._distance(self._run(other)) / min(np.sqrt(steps / other.ticks - 1), 4)
            if errors.max() <= TOLERATED:
                return _Found(errors)
            if 3 * other.ticks >= steps or fewer >= steps // 2:
                if traits.order == 1 and resolving <= other.ticks and errors.max() < _SATURATED:
                    return _Found(errors, _advice(steps, errors))
                break
            fewer *= 4
        count = max(2 * steps, needed, 2 * growth)
        return self._against_more(controller, traits.order, count, 2 * radius)

    def _against_more(
        self, controller: FixedSteps, order: int, count: float, stable: float
    ) -> _Found:
        """Return the error from a run of `count` steps; `stable` ones would resolve any decay."""
        steps = controller.ticks
        if count > (most := max(8 * steps, 256)):  # dear to measure, and far too few to be right
            return _Found(np.full(len(self.sizes), np.inf), _rounded(8 * count))
        other = _with_steps(controller, count)
        frames = self._run(other)
        errors = self._distance(frames, is_better=True) / (1 - (steps / other.ticks) ** order)
        if errors.max() <= TOLERATED:
            return _Found(errors)
        if errors.max() < _SATURATED:
            return _Found(errors, max(_advice(steps, errors), _rounded(count)))
        if min(stable, most) > other.ticks:
            frames = self._run(other := _with_steps(controller, min(stable, most)))
        twice = FixedSteps(
            controller.t_end, controller.integrator, 2 * other.ticks, other.saves, _KRYLOV
        )
        left = 2 * self._distance(self._run(twice), frames, is_better=True)
        fewest = other.ticks if left.max() < 1 else max(other.ticks, stable)
        return _Found(errors, max(_advice(other.ticks, left), _rounded(fewest)))

    def _run(self, controller: TimeSteps) -> Frames:
        """Return the frames after t = 0 with other steps; none if that run fails.

        On the fine mesh, a short run iterates with the factorisation that is there.
        """
        own, model = self._system, self._system.model
        is_long = isinstance(controller, FixedSteps) and controller.ticks > _FEW_STEPS
        repays = is_long and model.dofs < _SMALL_MESH  # a factorisation of its own
        shifts = own.shifts.lent(model.is_whole_mesh and not repays)
        system = ReducedSystem(model, self._query, controller.accuracy, own, shifts)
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


def _with_steps(controller: FixedSteps, count: float, most: float = np.inf) -> FixedSteps:
    """Return about `count` equal steps, with some of the run's frames; equal ones end a step."""
    count = min(count, most)
    saves = controller.fewer(
        min(DEFAULT_FRAMES, count) if controller.listed is None else DEFAULT_FRAMES
    )
    unit = saves if controller.listed is None else 1
    steps = unit * ceil(count / unit)
    return FixedSteps(
        controller.t_end, controller.integrator, steps - unit * (steps > most), saves, _KRYLOV
    )


def _advice(steps: int, errors: Array) -> int:
    error = min(errors.max(), 1.0)
    return _rounded(steps * error / _ADVISED * max(1.0, error / 0.3))


def _rounded(steps: float) -> int:
    """Return the next number above with two significant digits, and a multiple of 20."""
    unit = max(20, 10 ** (len(str(ceil(steps))) - 2))
    return unit * ceil(steps / unit)
