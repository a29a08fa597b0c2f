"""The choice of steps, and the frames that fall within them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msfem.arguments import positive_number, whole_number
from msfem.arrays import Array
from msfem.exceptions import InputError, SolverError
from msfem.timestepping.dynamics import Dynamics
from msfem.timestepping.integrators.base import TimeIntegrator

DEFAULT_FRAMES = 20
KRYLOV_ACCURACY = 4e-6
_SAME_TIME = 1e-13


@dataclass(frozen=True, eq=False)
class Moment:
    """All that the next step depends on, so that a run can go back to it or resume from it.

    Attributes:
        tick: The time, in the clock's own whole units.
        steps: The number of steps so far.
        frames: The times and states of the frames that the last step reached.
        stride: The ticks of the next adaptive step; zero before the first.
        floors: By species, the least size that an adaptive step's error is measured against.
    """

    state: Array
    tick: int = 0
    steps: int = 0
    frames: tuple[tuple[float, Array], ...] = ()
    stride: int = 0
    floors: Sequence[float] = ()


def fewer_frames(count: int, most: float) -> int:
    """The largest divisor of `count` up to `most`."""
    return max(n for n in range(1, int(most) + 1) if count % n == 0)


def spaced(count: int, fewer: int) -> Array:
    """The numbers of `fewer` evenly spaced frames among 1 to `count`, the last included."""
    return -(-np.arange(1, fewer + 1) * count // fewer)


class Clock(ABC):
    """Chooses the steps up to `t_end`, in `ticks` whole units so that no rounding builds up.

    Attributes:
        accuracy: The relative error allowed to the Krylov methods within a step.
        frames: The number of equally spaced frames after t = 0, unless their times are `listed`.
    """

    ticks: int
    frames: int
    listed: Array | None = None

    def __init__(self, t_end: float, integrator: TimeIntegrator, accuracy: float) -> None:
        self.accuracy = accuracy
        self.t_end, self.integrator = positive_number(t_end, "t_end"), integrator

    def time(self, tick: float) -> float:
        """The time of a tick."""
        return self.t_end * (tick / self.ticks)

    @property
    def saves(self) -> Any:
        """The frames as the constructor takes them: their number, or an array of their times."""
        return self.frames if self.listed is None else self.listed

    @property
    def times(self) -> Array:
        """Those of the frames after t = 0."""
        equal = self.t_end * (np.arange(1, self.frames + 1) / self.frames)
        return equal if self.listed is None else self.listed

    def fewer(self, most: float) -> Any:
        """`saves` for up to `most` of the frames, evenly `spaced`."""
        if self.listed is None:
            return fewer_frames(self.frames, most)
        return self.listed[spaced(len(self.listed), min(len(self.listed), int(most))) - 1]

    @abstractmethod
    def advance(self, dynamics: Dynamics, now: Moment) -> Moment:
        """Take one step."""

    @abstractmethod
    def scan_times(self) -> Array:
        """The times at which the run is expected to ask for boundary data."""

    def _frames(
        self, dynamics: Dynamics, now: Moment, tick: int, state: Array, parts: int = 1
    ) -> tuple[tuple[float, Array], ...]:
        """Those in the step that reached `state`. One within it gets `parts` steps of its own."""
        start, end, frames = self.time(now.tick), self.time(tick), []
        for t in self._due(now.tick, tick):
            reached = state
            if t < end * (1 - _SAME_TIME):
                with dynamics.shifts.aside():
                    reached = self._steps(dynamics, now.state, start, t - start, parts)
            frames.append((t, reached))
        return tuple(frames)

    def _due(self, after: int, until: int) -> list[float]:
        if self.listed is None:
            first, last = (tick * self.frames // self.ticks for tick in (after, until))
            return [self.t_end * (frame / self.frames) for frame in range(first + 1, last + 1)]
        ends = [self.time(tick) * (1 + _SAME_TIME) for tick in (after, until)]
        return list(self.listed[slice(*np.searchsorted(self.listed, ends, "right"))].tolist())

    def _steps(self, dynamics: Dynamics, state: Array, t: float, span: float, parts: int) -> Array:
        for part in range(parts):
            state = self._step(dynamics, state, t + part * span / parts, span / parts)
        return state

    def _step(self, dynamics: Dynamics, state: Array, t: float, dt: float) -> Array:
        try:
            order = getattr(self.integrator, "order", 1)
            # The check below says more than NumPy's warnings.
            with np.errstate(all="ignore"), dynamics.system_for(t, dt, order) as system:
                # A copy, since the run may go back to this state.
                result = self.integrator.step(system, state.copy(), t, dt)
            if np.shape(result) != state.shape:
                raise InputError(
                    f"integrator {self.integrator!r} must return a state of shape {state.shape}, "
                    f"not {np.shape(result)}; note that system.phi gives a row per term"
                )
            dynamics.check_finite(result)
        except SolverError as error:
            raise SolverError(f"in the step from t = {t:.6g} to {t + dt:.6g}, {error}") from None
        return result


class FixedSteps(Clock):
    """Equal steps. A frame between two of them is reached by a shorter step of its own."""

    def __init__(
        self,
        t_end: float,
        integrator: TimeIntegrator,
        steps: Any,
        frames: Any,
        accuracy: float = KRYLOV_ACCURACY,
    ) -> None:
        super().__init__(t_end, integrator, accuracy)
        self.ticks = whole_number(steps, "steps")
        if isinstance(frames, np.ndarray):
            self.listed, frames = frames, len(frames)
        elif frames is None:
            frames = fewer_frames(self.ticks, DEFAULT_FRAMES)
            frames = frames if frames >= 4 else min(self.ticks, DEFAULT_FRAMES // 2)
        self.frames = whole_number(frames, "frames")

    def advance(self, dynamics: Dynamics, now: Moment) -> Moment:
        state, tick = (
            self._step(dynamics, now.state, self.time(now.tick), self.t_end / self.ticks),
            now.tick + 1,
        )
        return Moment(state, tick, now.steps + 1, self._frames(dynamics, now, tick, state))

    def scan_times(self) -> Array:
        return np.union1d(self.t_end * np.arange(4 * self.ticks + 1) / (4 * self.ticks), self.times)
