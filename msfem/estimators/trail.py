"""What the check of a run has found so far, and when it must visit the fine mesh again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.estimators.measure import relative
from msfem.reduction.galerkin import Galerkin
from msfem.timestepping.signals import Signals

# A long step ends before it passes any of these.
_LONGEST = 1 / 8  # of the run
_STATE_CHANGE = 0.4  # of the size of v so far
_REACTION_TIMES = 1.0
_SLACK = 2.5  # the most by which those three stretch while the error is far below the accuracy
_DATA_CHANGE = 0.3
_YOUNG, _YOUNG_FRAMES = 0.26, 5  # of the run, and in frames; up to the lesser, none is skipped
_EARLY = 1 / 40  # of the run; up to there, no frame is skipped at which the time has doubled
_GROWTH_TIMES = (0.75, 1.6)  # long steps underrate growth, so a run with much of it gets the first
_KINKED = 0.4  # of a growth time, and of the time since the last jump


class State(NamedTuple):
    """A state of the run, which a step of `dt` has reached."""

    t: float
    dt: float
    coefficients: Array
    is_frame: bool


class Trail(NamedTuple):
    """The findings up to the last visit."""

    t: float
    length: float  # of the long step that ended there
    coefficients: Array
    v: Array  # (species, nodes)
    error: Array  # e, likewise
    slope: Array  # e′ in that step
    moments: Array  # of v at t = 0 and at each visit, (species, 2, visits + 1)
    sizes: Array  # by species, the spread of those
    latest: Array  # by species, the root mean square of e
    worst: Array  # the largest of those at the frames
    growth: float  # the pace of the reaction
    speed: float
    kinked: bool  # whether a growing reaction has shown a corner near u, as a clipped one does
    slack: float = 1.0
    amplification: float = 0.0  # ∫ growth dt
    jumped_at: float = 0.0  # the time of the last abrupt change in the data
    skipped: bool = False  # whether a frame has gone by since


def slack(accuracy: float, sizes: Array, latest: Array) -> float:
    """How much rougher than usual the check may be, as the error is far below the accuracy."""
    return float(np.clip(relative(accuracy * sizes / 2, latest).min(), 1.0, _SLACK))


@dataclass(frozen=True, eq=False)
class Schedule:
    """Chooses the states of a run at which long steps end.

    Attributes:
        times: Those of the frames after t = 0.
        wary: Whether the space was taught. It then fits the states that an earlier check visited,
            and may be far off between them, most of all while the run is young.
    """

    species: Sequence[Galerkin]
    signals: Signals
    t_end: float
    times: Array
    wary: bool

    def is_due(self, trail: Trail, state: State) -> bool:
        """Whether waiting for the next state would make the long step too long."""
        (t, dt, coefficients, is_frame), t_end = state, self.t_end
        times, seen = self.times, int(np.searchsorted(self.times, t * (1 + 1e-9)))
        if is_frame and (seen in (1, len(times)) or 2 * trail.t <= t < _EARLY * t_end):
            return True
        is_young = seen <= _YOUNG_FRAMES and t < _YOUNG * t_end
        if is_young and is_frame and (self.wary or trail.slack == 1):
            return True
        if self.wary and max(2 * trail.t, times[0] / 8) <= 1.001 * t < times[0]:
            return True
        if (slack := trail.slack) > 1 and t_end - t < (t - trail.t) / 4:
            return False  # the last frame is near enough
        longest, length = 1.001 * slack * _LONGEST * t_end, t + dt - trail.t
        if length > 2 * longest or (
            is_frame and times[min(seen, len(times) - 1)] - trail.t > longest
        ):
            return True
        if (
            length > self._reacting(trail)
            or self.signals.change(trail.t - dt, t + dt) > _DATA_CHANGE
        ):
            return True
        size = np.sqrt(trail.moments[:, 1].max(axis=1))
        looks = trail.t > 0 and int(32 * t / t_end) > int(32 * (t - dt) / t_end)
        return looks and bool(
            (self._change(trail, coefficients) > slack * _STATE_CHANGE * size).any()
        )

    def jumped(self, state: State) -> bool:
        """Whether the data changed abruptly in this step or the one before."""
        return self.signals.change(state.t - 2.5 * state.dt, state.t + state.dt) > _DATA_CHANGE

    def _reacting(self, trail: Trail) -> float:
        """The longest step that the reaction allows."""
        low, high = _GROWTH_TIMES
        growth, speed = max(trail.growth, 1e-300), max(trail.speed, 1e-300)
        if trail.kinked:
            # It turns the ripples behind a jump into a seed, and they fade within a few steps.
            return _KINKED * min(1 / growth, trail.t - trail.jumped_at)
        times = min(max(10 / growth / self.t_end, low), trail.slack, high)
        return min(times / growth, _REACTION_TIMES * trail.slack / speed)

    def _change(self, trail: Trail, coefficients: Array) -> Array:
        """The root mean square of the change since the last visit, weighted by the capacity."""
        ends = np.cumsum([len(each.loads) for each in self.species])
        pairs = zip(
            self.species, np.split(coefficients - trail.coefficients, ends[:-1]), strict=True
        )
        return np.sqrt(
            np.abs([own @ (each.mass @ own) / each.grid.total_capacity for each, own in pairs])
        )
