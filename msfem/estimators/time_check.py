"""The error in time, from runs on the same space with other steps."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.estimators.measure import frame_moments, lumped_moments, relative, yardstick
from msfem.estimators.traits import Traits
from msfem.exceptions import SolverError
from msfem.linalg.shifts import Shifts
from msfem.reduction.reconstruction import Reconstruction
from msfem.reduction.reduced_model import ReducedModel
from msfem.timestepping.adaptive import AdaptiveSteps, Replay
from msfem.timestepping.clock import DEFAULT_FRAMES, Clock, FixedSteps, spaced
from msfem.timestepping.kinetics import Kinetics, Pace
from msfem.timestepping.query import Query
from msfem.timestepping.stepper import frames_of

TOLERATED = 0.1  # with a user's own steps
_ADVISED = 0.04  # the error that the advised steps aim at
_SATURATED = 0.5  # from here on, an error says little of how many steps are missing
_KRYLOV = 1e-3
_FEW_STEPS, _SMALL_MESH = 32, 300_000
_FLOOR = 0.01  # of the whole change of u, for the spread; the other runs are too rough for less
_RESOLVED = 0.6  # Δt times the reaction's pace, up to which errors follow the order

Frames = Sequence[Array]


class TimeError(NamedTuple):
    """The error in time by species, relative to the spread.

    Attributes:
        steps: The number of steps to take instead; zero if the run's own will do.
    """

    errors: Array
    steps: int = 0


class TimeCheck:
    """Compares a finished run with cheaper ones, and with dearer ones only if those disagree.

    Args:
        frames: The run's coefficients at t = 0 and at each frame.
        times: Those of the latter.
        shifts: Those of the run. On the fine mesh, short runs make do with its factorisation.

    Attributes:
        sizes: By species, what the run's errors are relative to.
    """

    def __init__(
        self,
        offline: ReducedModel,
        layout: Reconstruction,
        query: Query,
        frames: Frames,
        times: Array,
        shifts: Shifts,
    ) -> None:
        self._offline, self._layout, self._query, self._frames = offline, layout, query, frames
        self._times, self._shifts = times, shifts
        self._initial = lumped_moments(layout.partition, query.start)[..., None]
        later = (frames[number] for number in range(1, len(frames)))
        self._later = frame_moments(layout, later)
        self.sizes = yardstick(self._initial, self._later)

    def of_adaptive(self, clock: AdaptiveSteps, ends: Sequence[int]) -> TimeError:
        """The error of steps that ended at these ticks, from the same steps taken whole."""
        gain = 2 ** min(clock.integrator.order, 2)
        errors = self._distance(self._run(Replay(clock, ends, 1)), floor=0) / (gain - 1)
        if errors.max() > TOLERATED:  # whole steps may be unstable where their halves are not
            errors = self._distance(self._run(Replay(clock, ends, 4)), floor=0) * gain / (gain - 1)
        return TimeError(errors)

    def of_fixed(self, clock: FixedSteps) -> TimeError:
        """The error of equal steps. It is only as precise as is needed to tell it from 10%."""
        query, steps, traits = self._query, clock.ticks, Traits.of(clock.integrator)
        if traits.exponential and query.reaction is None and not query.signals:
            return TimeError(0 * self.sizes)
        growth, speed = (query.t_end * rate for rate in self._pace(query.t_end / steps))
        # Fewer steps than these can agree with each other, and all be wrong.
        needed = max(growth, 2 * query.signals.fewest_steps())
        resolving = max(needed, speed / _RESOLVED)
        fewer = max(steps / 32, resolving, 4)
        while max(needed, 1) <= steps // 2:
            other = _with_steps(clock, fewer, most=steps // 2)
            # The distance between two fronts grows only with the root of their shift.
            errors = self._distance(self._run(other)) / min(np.sqrt(steps / other.ticks - 1), 4)
            if errors.max() <= TOLERATED:
                return TimeError(errors)
            if 3 * other.ticks >= steps or fewer >= steps // 2:
                if traits.order == 1 and resolving <= other.ticks and errors.max() < _SATURATED:
                    return TimeError(errors, _advice(steps, errors))
                break
            fewer *= 4
        count = max(2 * steps, needed, 2 * growth)
        return self._against_more(clock, traits.order, count, 2 * speed)

    def _against_more(
        self, clock: FixedSteps, order: int, count: float, stable: float
    ) -> TimeError:
        """The error from a run of `count` steps; `stable` ones would resolve any decay."""
        steps = clock.ticks
        if count > (most := max(8 * steps, 256)):  # dear to measure, and far too few to be right
            return TimeError(np.full(len(self.sizes), np.inf), _rounded(8 * count))
        other = _with_steps(clock, count)
        frames = self._run(other)
        errors = self._distance(frames, is_better=True) / (1 - (steps / other.ticks) ** order)
        if errors.max() <= TOLERATED:
            return TimeError(errors)
        if errors.max() < _SATURATED:
            return TimeError(errors, max(_advice(steps, errors), _rounded(count)))
        if min(stable, most) > other.ticks:
            frames = self._run(other := _with_steps(clock, min(stable, most)))
        twice = FixedSteps(clock.t_end, clock.integrator, 2 * other.ticks, other.saves, _KRYLOV)
        left = 2 * self._distance(self._run(twice), frames, is_better=True)
        fewest = other.ticks if left.max() < 1 else max(other.ticks, stable)
        return TimeError(errors, max(_advice(other.ticks, left), _rounded(fewest)))

    def _run(self, clock: Clock) -> Frames:
        """The frames after t = 0 with other steps; none if that run fails."""
        is_long = isinstance(clock, FixedSteps) and clock.ticks > _FEW_STEPS
        repays = is_long and self._offline.dofs < _SMALL_MESH  # a factorisation of its own
        shifts = self._shifts.lent(self._offline.is_whole_mesh and not repays)
        try:
            return list(frames_of(self._offline, self._query, clock, shifts, self._frames[0]))
        except SolverError:
            return []

    def _distance(
        self,
        theirs: Frames,
        ours: Frames | None = None,
        is_better: bool = False,
        floor: float = _FLOOR,
    ) -> Array:
        """From some frames to the run's own at those times, or to `ours`."""
        if ours is None and theirs:
            ours = [self._frames[number] for number in spaced(len(self._times), len(theirs))]
        if not (theirs and ours):
            return np.full(len(self.sizes), np.inf)
        differences = (a - b for a, b in zip(theirs, ours, strict=True))
        squares = frame_moments(self._layout, differences)[:, 1].max(axis=1)
        later = frame_moments(self._layout, theirs) if is_better else self._later
        sizes = yardstick(self._initial, later, floor)
        return relative(np.sqrt(np.abs(squares)), sizes)

    def _pace(self, dt: float) -> Pace:
        """The fastest pace at a few frames, up to the first that steps of `dt` cannot follow."""
        if self._query.reaction is None:
            return Pace()
        kinetics, count = Kinetics(self._layout, self._query.reaction_of_v), len(self._frames) - 1
        pace = kinetics.pace(self._query.start, 0.0)
        for frame in np.unique(np.linspace(1, count, 3).round()).astype(int):
            if pace.growth * dt > 1:
                break
            v = self._layout.expand(self._frames[frame])
            pace = Pace(*np.maximum(pace, kinetics.pace(v, self._times[frame - 1])))
        return pace


def _with_steps(clock: FixedSteps, count: float, most: float = np.inf) -> FixedSteps:
    """A clock of about `count` steps, with some of the run's frames. Equal ones each end a step."""
    count = min(count, most)
    saves = clock.fewer(min(DEFAULT_FRAMES, count) if clock.listed is None else DEFAULT_FRAMES)
    unit = saves if clock.listed is None else 1
    steps = unit * ceil(count / unit)
    return FixedSteps(clock.t_end, clock.integrator, steps - unit * (steps > most), saves, _KRYLOV)


def _advice(steps: int, errors: Array) -> int:
    error = min(errors.max(), 1.0)
    return _rounded(steps * error / _ADVISED * max(1.0, error / 0.3))


def _rounded(steps: float) -> int:
    """The next number above with two significant digits, and a multiple of 20."""
    unit = max(20, 10 ** (len(str(ceil(steps))) - 2))
    return unit * ceil(steps / unit)
