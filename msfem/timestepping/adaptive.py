"""What all controls of the local error share: the step to try, and what follows from its error."""

import copy
from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from msfem.arguments import positive_number, whole_number
from msfem.arrays import Array
from msfem.exceptions import InputError, SolverError
from msfem.fem.breaks import Breaks
from msfem.fem.query import Query
from msfem.reduction.reduced_system import ReducedSystem
from msfem.timestepping.absolute_tolerance import sizes_from_forcing
from msfem.timestepping.controller import State
from msfem.timestepping.discontinuities import DiscontinuityWatch
from msfem.timestepping.fixed import DEFAULT_FRAMES, KRYLOV_ACCURACY, TimeSteps, largest_divisor
from msfem.timestepping.growth_limit import GrowthLimit
from msfem.timestepping.integrators.base import TimeIntegrator

SMALLEST_TOLERANCE = 1e-10
TICKS_PER_FRAME = 2**44
_SMALLEST_SHARE = 0.01  # of the tolerance, for one step; else a jump in the data stops the run
_GONE = 1e-30  # of the initial size; so low, since a species may dip and grow back
# In one trial of first order, and of a higher one. Its halves are then off by under a tenth of the
# exponent, so a small disturbance that should take over at least shows.
_GROWTH_TIMES = (0.35, 1.8)
_INSTANT = 1e-9  # of the run; R may have no finite slope where u starts, as √u has none
_SCANNED_TIMES = 2048

Steps = tuple[tuple[int, Array], ...]  # the tick at which each ends, and the state there


class Control(NamedTuple):
    """What `AdaptiveSteps` keep in a `State`."""

    stride: int  # the ticks of the next trial, at the most
    floors: Array  # by species, the least norm that an error is measured against
    ends: list[int]  # the tick of each step; all states share the list, so it may go on beyond one
    growth: GrowthLimit
    watch: DiscontinuityWatch
    is_exact: bool  # whether all steps so far were
    guide: Mapping[int, int]  # by tick, the stride that passed there in an earlier run
    ahead: Steps = ()  # those that are accepted, and not yet handed out
    known: Mapping[float, Array] = {}  # the states of frames within those, if they came with them


class Trial(NamedTuple):
    """One step or several, their error as a multiple of what is allowed, and new `floors`."""

    steps: Steps
    excess: float
    floors: Array


class AdaptiveSteps(TimeSteps):
    """Accepts or rejects a subclass's trials, and halves or doubles their length.

    A trial spans the time from one frame or break to the next, divided by a power of two. So steps
    land on all of those, and few lengths occur. Listed frames fall within the steps.

    Args:
        halvings: Of the longest trial.
        to_peak: Whether errors are relative to the largest frame so far, and not to the state.

    Attributes:
        parts: The number of the integrator's steps in each of the run's.
    """

    parts: ClassVar[int]
    _finds_sizes: ClassVar[bool]  # whether a rejected trial shows what the data do to a species
    _growth_cut: ClassVar[int]  # of the growth limit, for each halving

    def __init__(
        self,
        t_end: float,
        integrator: TimeIntegrator,
        tolerance: Any,
        frames: Any,
        halvings: int = 0,
        to_peak: bool = False,
    ) -> None:
        self.tolerance = positive_number(tolerance, "tolerance")
        super().__init__(t_end, integrator, min(KRYLOV_ACCURACY, self.tolerance / 10))
        if not SMALLEST_TOLERANCE <= self.tolerance < 1:
            raise InputError(f"tolerance is relative, from 1e-10 to below 1; not {tolerance!r}")
        whole_number(getattr(integrator, "order", None), f"the order of {integrator!r}")
        if isinstance(frames, np.ndarray):
            self.listed, frames = frames, None
        self.frames = DEFAULT_FRAMES if frames is None else whole_number(frames, "frames")
        self.ticks, self.halvings = self.frames * TICKS_PER_FRAME, halvings
        self.to_peak = to_peak
        self._start: dict[str, Any] = {"tick": 0, "steps": 0}

    def breaks(self, query: Query) -> Breaks:
        return query.forcing.breaks

    def start(self, system: ReducedSystem, c: Array) -> State:
        return self.resume(system, c, self._start)._replace(frames=((0.0, c),))

    def attempt(self, system: ReducedSystem, state: State) -> State:
        control: Control = state.control if self.is_ahead(state) else self._tried(system, state)
        if not control.ahead:
            return state._replace(control=control)
        (tick, c), floors = control.ahead[0], control.floors
        state = self._accepted(system, state, c, tick, self.parts, known=control.known)
        for t, reached in state.frames if self.to_peak else ():
            floors = np.maximum(floors, self._frame_sizes(system, reached, t))
        control.ends[state.steps - 1 :] = [tick]
        watch, ahead = control.watch.after(system, state), control.ahead[1:]
        control = control._replace(floors=floors, watch=watch, ahead=ahead)
        return state._replace(control=control if ahead else control._replace(known={}))

    def guided_by(self, last: State) -> Self:
        if last.control.is_exact:
            return self
        guided, trials = copy.copy(self), pairwise([0, *self._trial_ends(last)])
        guide = [[start, 1 << (end - start - 1).bit_length()] for start, end in trials]
        guided._start = self._start | {"floors": last.control.floors.tolist(), "guide": guide}
        return guided

    def is_ahead(self, state: State) -> bool:
        return bool(state.control.ahead)

    def saved(self, state: State) -> dict[str, Any]:
        stride, floors, ends, _, _, is_exact, guide, *_ = state.control
        saved = {"stride": stride, "floors": floors.tolist(), "ends": ends[: state.steps]}
        return saved | {"exact": is_exact, "guide": [*guide.items()]}

    def resume(self, system: ReducedSystem, c: Array, saved: dict[str, Any]) -> State:
        state = super().resume(system, c, saved)
        floors = np.array(saved.get("floors") or self.to_peak * _GONE * system.norms(c))
        guide, ends = dict(saved.get("guide", ())), list(saved.get("ends", ()))
        stride = saved.get("stride") or guide.get(0, self._first)
        monitors = GrowthLimit(system), DiscontinuityWatch(state.t, state.steps)
        is_exact = saved.get("exact", not state.steps)
        return state._replace(control=Control(stride, floors, ends, *monitors, is_exact, guide))

    def scan_times(self) -> Array:
        count = self.frames * 2 ** max(2, (_SCANNED_TIMES // self.frames).bit_length())
        regular = self.t_end * (np.arange(count + 1) / count)
        return regular if self.listed is None else np.union1d(regular, self.listed)

    def replay(self, last: State, parts: int) -> "Replay":
        """Return the trials of a finished run again, each in some equal parts instead of two."""
        frames = self.ticks // max(self._longest, TICKS_PER_FRAME)  # those that end a trial
        saves = largest_divisor(frames, DEFAULT_FRAMES)
        saves = saves if self.listed is None else self.fewer(DEFAULT_FRAMES)
        return Replay(self, self._trial_ends(last), parts, saves)

    def repeated(self, last: State) -> "Replay":
        return Replay(self, last.control.ends[: last.steps], self.parts, self.saves)

    @property
    @abstractmethod
    def _first(self) -> int:
        """The ticks of the first trial."""

    @property
    @abstractmethod
    def _longest(self) -> int:
        """The ticks of the longest trial: those of a frame times a power of two."""

    @property
    @abstractmethod
    def _exponent(self) -> int:
        """The power of a trial's length with which its estimated error grows."""

    @abstractmethod
    def _trial(self, system: ReducedSystem, state: State, tick: int) -> Trial:
        """Step from a state to a tick, and estimate the error."""

    @property
    def _doubling(self) -> float:
        """The excess below which a trial of twice the length should pass."""
        return float(0.7 / 2**self._exponent)

    def _trial_ends(self, last: State) -> list[int]:
        steps: list[int] = last.control.ends[: last.steps]
        return steps[2 // self.parts - 1 :: 2 // self.parts]

    def _sizes(self, system: ReducedSystem, reached: Array, floors: Array) -> Array:
        """Return what a trial's errors are relative to, from the norms that it has reached."""
        return np.max([reached, floors, 1e-6 * system.floors], axis=0)

    def _frame_sizes(self, system: ReducedSystem, c: Array, t: float) -> Array:
        """Return the sizes of a frame, which later errors are relative to under `to_peak`."""
        return system.norms(c)

    def _tried(self, system: ReducedSystem, state: State) -> Control:
        """Return the control after one trial, with its steps `ahead` if it passes."""
        control, t, cause = state.control._replace(is_exact=False), state.t, None
        tick, stride, may_double = self._next_tick(system, state.tick, control.stride)
        dt, (steps, excess, floors) = self.time(tick - state.tick), Trial((), 2.0, control.floors)
        try:
            if self._resolves_forcing(system, t, dt):
                steps, excess, floors = self._trial(system, state, tick)
                if excess <= 1:
                    excess = max(excess, self._growth_excess(state, steps[-1][1], dt))
            if excess > 1 and system.query.forcing and not (steps and self._finds_sizes):
                with np.errstate(all="ignore"):
                    floors = np.maximum(floors, sizes_from_forcing(system, state.c, t, dt))
        except SolverError as error:
            excess, cause = 4.0**self.integrator.order, str(error)
        if excess <= 1:
            doubles = may_double and excess < self._doubling
            stride = min(2 * control.stride, self._longest) if doubles else control.stride
            return control._replace(
                stride=control.guide.get(tick, stride), floors=floors, ahead=steps
            )
        if stride <= 2:
            raise SolverError(
                cause or f"at t = {t:.6g}, no step meets the tolerance: the solution may blow up"
            )
        halvings = int(np.clip(np.log2(excess) / self._exponent + 1, 1, 3))
        return control._replace(stride=max(2, stride >> halvings), floors=floors)

    def _next_tick(self, system: ReducedSystem, tick: int, stride: int) -> tuple[int, int, bool]:
        """Return the end of a trial, the least stride that gives it, and whether it may double."""

        def tick_of(t: float) -> int:
            return round(float(t) / self.t_end * self.ticks)

        for unit in (max(self._longest, TICKS_PER_FRAME), TICKS_PER_FRAME):
            first, last = tick - tick % unit, tick - tick % unit + unit
            if not len(breaks := system.breaks.within(self.time(first), self.time(last))):
                break
        passed = bisect_right(breaks, tick, key=tick_of)
        first = tick_of(breaks[passed - 1]) if passed else first
        span = (tick_of(breaks[passed]) if passed < len(breaks) else last) - first
        parts = 1 << ((span - 1) // stride).bit_length()
        part = -(-(tick - first + 1) * parts // span)
        least = 1 << (-(-span // parts) - 1).bit_length()
        return first + span * part // parts, least, part % 2 == 0 or parts == 1

    def _share(self, dt: float) -> float:
        """Return the share of the tolerance that falls to a step by its length."""
        return self.tolerance * max(dt / self.t_end, _SMALLEST_SHARE)

    def _resolves_forcing(self, system: ReducedSystem, t: float, dt: float) -> bool:
        """Return whether the data do nothing in this trial that its stages would miss."""
        unseen = system.query.forcing.unseen(t, t + dt, min(self.integrator.order + 1, 3))
        return unseen * dt / self.t_end <= self._share(dt)

    def _growth_excess(self, state: State, after: Array, dt: float) -> float:
        """Return the trial's length over the growth limit, raised to act as an excess of error."""
        if dt < _INSTANT * self.t_end:
            return 0.0
        longest = _GROWTH_TIMES[self.integrator.order > 1] / self._growth_cut**self.halvings
        ratio = state.control.growth.ratio(state.c, after, state.t, dt, longest)
        return float(min(ratio, 8.0) ** self._exponent)


class Replay(TimeSteps):
    """Steps that end at given ticks of an adaptive run, each in some equal parts."""

    def __init__(self, run: AdaptiveSteps, ends: Sequence[int], parts: int, saves: Any) -> None:
        super().__init__(run.t_end, run.integrator, run.accuracy)
        self.ticks, self._ends, self._parts = run.ticks, ends, parts
        is_listed = isinstance(saves, np.ndarray)
        self.frames, self.listed = (len(saves), saves) if is_listed else (saves, None)

    def attempt(self, system: ReducedSystem, state: State) -> State:
        tick = self._ends[state.steps]
        c = self._steps(system, state.c, state.t, self.time(tick - state.tick), self._parts)
        return self._accepted(system, state, c, tick, self._parts)
