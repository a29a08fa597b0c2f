"""Steps of an integrator up to a final time, the frames within them, and equal steps."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from msfem.arguments import positive_number, whole_number
from msfem.arrays import Array
from msfem.exceptions import InputError, SolverError
from msfem.fem.breaks import Breaks
from msfem.fem.query import Query
from msfem.lazy import lazy
from msfem.reduction.reduced_system import ReducedSystem
from msfem.timestepping.controller import State, StepController
from msfem.timestepping.integrators.base import TimeIntegrator

DEFAULT_FRAMES = 20
KRYLOV_ACCURACY = 4e-6  # below the error of any multiscale space, and of most time steps
PRECISE = 1e-8  # likewise, for runs that are differentiated
_SAME_TIME = 1e-13
# Of one step. A sharp front advances by about a cell per Newton iteration.
_MOST_CUTS, _SHORTEST_CUT = 150, 1e-7


class TimeSteps(StepController):
    """The base of controllers that take an integrator's steps up to `t_end`.

    Attributes:
        frames: The number of equally spaced frames after t = 0, unless their times are `listed`.
    """

    frames: int
    listed: Array | None = None

    def __init__(self, t_end: float, integrator: TimeIntegrator, accuracy: float) -> None:
        self.accuracy = accuracy
        self.t_end, self.integrator = positive_number(t_end, "t_end"), integrator

    def time(self, tick: float) -> float:
        return self.t_end * (tick / self.ticks)

    @property
    def times(self) -> Array:
        return self._equal_times if self.listed is None else self.listed

    @property
    def saves(self) -> Any:
        """The frames as the constructor takes them: their number, or an array of their times."""
        return self.frames if self.listed is None else self.listed

    @property
    def solves(self) -> int:
        """About how many solves a step takes, with its share of the estimates in time."""
        return self.integrator._solves

    def repeated(self, last: State) -> "TimeSteps":
        return self

    def may_be_exact(self, query: Query) -> bool:
        """Return whether the steps are exact as long as the data are linear in t."""
        return False

    def fewer(self, most: float) -> Any:
        """Return `saves` for up to `most` of the frames, evenly `spaced`."""
        if self.listed is None:
            return largest_divisor(self.frames, most)
        return self.listed[spaced(len(self.listed), min(len(self.listed), int(most))) - 1]

    @lazy
    def _equal_times(self) -> Array:
        return self.t_end * (np.arange(1, self.frames + 1) / self.frames)

    @contextmanager
    def _stepping(self, system: ReducedSystem, t: float, dt: float) -> Iterator[None]:
        """Prepare the system for one step of the integrator, and name that step in any error."""
        order = getattr(self.integrator, "order", 1)
        try:
            # `require_finite` says more than NumPy's warnings.
            with np.errstate(all="ignore"), system.stepping(t, dt, order):
                yield
        except SolverError as error:
            raise SolverError(f"in the step from t = {t:.6g} to {t + dt:.6g}, {error}") from None

    def _step(self, system: ReducedSystem, c: Array, t: float, dt: float) -> Array:
        """Return the result of one step of the integrator, checked."""
        with self._stepping(system, t, dt):
            result = self.integrator.step(system, c.copy(), t, dt)  # the run may go back to c
            if np.shape(result) != c.shape:
                raise InputError(
                    f"integrator {self.integrator!r} must return a state of shape {c.shape}, "
                    f"not {np.shape(result)}; note that system.phi gives a row per term"
                )
            system.require_finite(result)
        return result

    def _steps(self, system: ReducedSystem, c: Array, t: float, span: float, parts: int) -> Array:
        for part in range(parts):
            c = self._cut_step(system, c, t + part * span / parts, span / parts)
        return c

    def _cut_step(self, system: ReducedSystem, c: Array, t: float, dt: float) -> Array:
        """Return one step. Under a law, one that fails is taken in halves, and those likewise."""
        spans, cuts = [dt], _MOST_CUTS if system.query.laws else 0
        while spans:
            try:
                c = self._step(system, c, t, spans[-1])
                t += spans.pop()
            except SolverError:
                if not cuts or spans[-1] < _SHORTEST_CUT * dt:
                    raise
                spans[-1:], cuts = [spans[-1] / 2] * 2, cuts - 1
        return c

    def _accepted(
        self,
        system: ReducedSystem,
        before: State,
        c: Array,
        tick: int,
        parts: int = 1,
        at_break: float | None = None,
        known: Mapping[float, Array] | None = None,
    ) -> State:
        """Return the state after a step to c. A frame within it gets `parts` steps of its own.

        Args:
            at_break: The time at which the step ended, if that is after `tick`.
            known: The states of the frames by time, if they need no steps.
        """
        start, end, frames = before.t, at_break or self.time(tick), []
        for t in self._frames_within(system, start, end).tolist():
            if t >= end - _slack(system.breaks, end):
                frames.append((t, c))
            elif known:
                frames.append((t, known[t]))
            else:
                with system.shifts.aside():
                    frames.append((t, self._steps(system, before.c, start, t - start, parts)))
        return State(c, end, tick, before.steps + 1, start, tuple(frames))

    def _frames_within(self, system: ReducedSystem, start: float, end: float) -> Array:
        """Return the times of the frames after `start`, up to `end`."""
        ends = [t + _slack(system.breaks, t) for t in (start, end)]
        return self.times[slice(*self.times.searchsorted(ends, "right"))]


class FixedSteps(TimeSteps):
    """Equal steps. A break cuts one in two, and a frame within one gets a shorter step of its own.

    Args:
        parts: The number of equal parts in which each step is taken.
    """

    def __init__(
        self,
        t_end: float,
        integrator: TimeIntegrator,
        steps: Any,
        frames: Any,
        accuracy: float = KRYLOV_ACCURACY,
        parts: int = 1,
    ) -> None:
        super().__init__(t_end, integrator, accuracy)
        self.ticks, self.parts = whole_number(steps, "steps"), parts
        if isinstance(frames, np.ndarray):
            self.listed, frames = frames, len(frames)
        elif frames is None:
            frames = largest_divisor(self.ticks, DEFAULT_FRAMES)
            frames = frames if frames >= 4 else min(self.ticks, DEFAULT_FRAMES // 2)
        self.frames = whole_number(frames, "frames")

    def attempt(self, system: ReducedSystem, state: State) -> State:
        t, tick, end = state.t, state.tick, self.time(state.tick + 1)
        at_break = next(map(float, system.breaks.within(t, end)), None)
        if at_break is None and t == self.time(tick):
            c = self._steps(system, state.c, t, self.t_end / self.ticks, self.parts)
        else:
            with system.shifts.aside():
                c = self._steps(system, state.c, t, (at_break or end) - t, self.parts)
        return self._accepted(system, state, c, tick + (at_break is None), self.parts, at_break)

    def saved(self, state: State) -> dict[str, Any]:
        return {} if state.t == self.time(state.tick) else {"t": state.t}

    def resume(self, system: ReducedSystem, c: Array, saved: dict[str, Any]) -> State:
        state = super().resume(system, c, saved)
        return state._replace(t=saved.get("t", state.t))

    def scan_times(self) -> Array:
        return np.union1d(self.t_end * np.arange(4 * self.ticks + 1) / (4 * self.ticks), self.times)


def _slack(breaks: Breaks, t: float) -> float:
    """Return how far from t a frame may be, and still count as being at t."""
    return _SAME_TIME * t if breaks.beside(t) == t else breaks.margin


def largest_divisor(count: int, most: float) -> int:
    """Return the largest divisor of `count` up to `most`."""
    return max(n for n in range(1, int(most) + 1) if count % n == 0)


def spaced(count: int, fewer: int) -> Array:
    """Return the numbers of `fewer` evenly spaced frames among 1 to `count`, the last included."""
    return -(-np.arange(1, fewer + 1) * count // fewer)
