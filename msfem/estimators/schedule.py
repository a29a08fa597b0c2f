"""The state of the error equation, and the times at which it is advanced."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, relative
from msfem.fem.forcing import ForcingSamples
from msfem.reduction.galerkin import Galerkin

# A step of the error equation ends before it passes any of these.
_LONGEST = 1 / 8  # of the run; the residual is read only at the step's end
_STATE_CHANGE = 0.4  # of the size of v so far; what has just appeared is least well held
_REACTION_TIMES = 1.0  # as the reaction is explicit
_MOST_STRETCH = 2.5  # of those three, while the error is far below the accuracy
_DATA_CHANGE = 0.3  # else a source that comes and goes within the step leaves no residual
_YOUNG, _YOUNG_FRAMES = 0.26, 5  # of the run, and in frames; a rough start changes fast until then
_GROWTH_TIMES = (0.6, 1.6)  # long steps underrate growth, so a run with much of it gets the first
_KINKED = 0.4  # of a growth time, and of the time since the last jump


class Snapshot(NamedTuple):
    """The coefficients of a run at time t, which a step of `dt` has reached."""

    t: float
    dt: float
    coefficients: Array
    is_frame: bool


class ErrorState(NamedTuple):
    """The error equation after its latest step, and what has been found up to then."""

    t: float
    length: float  # of that step
    coefficients: Array  # of the run
    v: Array  # its nodal values, (species, nodes)
    error: Array  # e, likewise
    slope: Array  # e′ in that step
    moments: Array  # of v at t = 0 and after each step, (species, 2, steps + 1)
    sizes: Array  # by species, the spread of those
    latest: Array  # by species, the root mean square of e
    worst: Array  # the largest of those at the frames
    growth: float  # the reaction's growth rate
    radius: float  # and its spectral radius
    kinked: bool  # whether a growing reaction has shown a corner near u, as a clipped one does
    stretch: float = 1.0  # the factor by which the next step may be longer than usual
    amplification: float = 0.0  # ∫ growth dt
    jumped_at: float = 0.0  # the time of the last abrupt change in the data
    skipped: bool = False  # whether a frame has gone by since


def stretch(accuracy: float, sizes: Array, latest: Array) -> float:
    """Return how much longer than usual steps may be, as the error is far below the accuracy."""
    return float(np.clip(relative(accuracy * sizes / 2, latest).min(), 1.0, _MOST_STRETCH))


@dataclass(frozen=True, eq=False)
class Schedule:
    """Chooses the snapshots at which steps of the error equation end.

    Attributes:
        times: The times of the frames after t = 0.
        is_enriched: Whether the space holds snapshots. It then fits the states that an earlier
            estimate was made at, and may be far off between them, most of all early in the run.
    """

    species: Sequence[Galerkin]
    forcing: ForcingSamples
    t_end: float
    times: Array
    is_enriched: bool

    def is_due(self, last: ErrorState, snapshot: Snapshot) -> bool:
        """Return whether waiting for the next snapshot would make the step too long."""
        (t, dt, coefficients, is_frame), times = snapshot, self.times
        seen = int(np.searchsorted(times, t * (1 + 1e-9)))  # frames
        if is_frame and seen in (1, len(times)):
            return True
        is_young = seen <= _YOUNG_FRAMES and t < _YOUNG * self.t_end
        if is_young and is_frame and (self.is_enriched or last.stretch == 1):
            return True
        if self.is_enriched and max(2 * last.t, times[0] / 8) <= 1.001 * t < times[0]:
            return True
        longest, length = 1.001 * last.stretch * _LONGEST * self.t_end, t + dt - last.t
        next_frame = times[min(seen, len(times) - 1)]
        if length > 2 * longest or (is_frame and next_frame - last.t > longest):
            return True
        data_change = self.forcing.change(last.t - dt, t + dt)
        if length > self._reacting(last) or data_change > _DATA_CHANGE:
            return True
        # The change takes a product with M, so it is read at up to 32 times.
        looks = last.t > 0 and int(32 * t / self.t_end) > int(32 * (t - dt) / self.t_end)
        allowed = last.stretch * _STATE_CHANGE * np.sqrt(last.moments[:, 1].max(axis=1))
        return looks and bool((self._change(last, coefficients) > allowed).any())

    def jumped(self, snapshot: Snapshot) -> bool:
        """Return whether the data changed abruptly in this step or the one before."""
        t, dt = snapshot.t, snapshot.dt
        return self.forcing.change(t - 2.5 * dt, t + dt) > _DATA_CHANGE

    def _reacting(self, last: ErrorState) -> float:
        """Return the longest step that the reaction allows."""
        low, high = _GROWTH_TIMES
        growth, radius = max(last.growth, 1e-300), max(last.radius, 1e-300)
        if last.kinked:
            # A corner rectifies the ripples behind a jump, and these fade within a few steps.
            return _KINKED * min(1 / growth, last.t - last.jumped_at)
        times = min(max(8 / growth / self.t_end, low), last.stretch, high)
        return min(times / growth, _REACTION_TIMES * last.stretch / radius)

    def _change(self, last: ErrorState, coefficients: Array) -> Array:
        """Return the root mean square of the change since the last step, weighted by capacity."""
        ends = np.cumsum([len(each.loads) for each in self.species])
        changes = np.split(coefficients - last.coefficients, ends[:-1])
        pairs = zip(self.species, changes, strict=True)
        squares = [own @ (each.mass @ own) / each.grid.total_capacity for each, own in pairs]
        return np.sqrt(np.abs(squares))
