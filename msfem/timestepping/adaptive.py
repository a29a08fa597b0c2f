"""Steps chosen by a tolerance."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from msfem.arguments import positive_number, whole_number
from msfem.arrays import Array
from msfem.exceptions import InputError, SolverError
from msfem.reduction.system import System
from msfem.timestepping.clock import DEFAULT_FRAMES, KRYLOV_ACCURACY, Clock, Moment, fewer_frames
from msfem.timestepping.dynamics import Dynamics
from msfem.timestepping.floors import from_data, from_trials
from msfem.timestepping.integrators.base import TimeIntegrator

SMALLEST_TOLERANCE = 1e-10
_TICKS_PER_FRAME = 2**44
_SMALLEST_SHARE = 0.01  # of the tolerance, for one step; else a jump in the data stops the run
_GONE = 1e-30  # of the initial size; so low, since a species may dip and grow back
_UNSTABLE = 4.5  # Δt times a rate of decay, at which explicit half steps amplify
# In one step of first order, and of a higher one. Its halves are then off by under a tenth of the
# exponent, so a seed that should take over at least shows.
_GROWTH_TIMES = (0.35, 1.8)
_INSTANT = 1e-9  # of the run; R may have no finite slope where u starts, as √u has none
_TRIAL_PARTS = (4, 8, 16, 32, 64)
_SCANNED_TIMES = 2048


class AdaptiveSteps(Clock):
    """Step doubling, which serves any integrator that declares its order.

    Steps are the time between frames divided by a power of two. So they land on every frame, and
    few sizes occur, each with one factorisation at most. Listed frames fall within the steps.

    Args:
        halvings: The least such power.
        to_peak: Whether errors are relative to the largest frame so far, and not to the state.
    """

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
        self.ticks, self.halvings = self.frames * _TICKS_PER_FRAME, halvings
        self.to_peak = to_peak

    @classmethod
    def chosen(
        cls, t_end: float, integrator: TimeIntegrator, tolerance: float, frames: Any, halvings: int
    ) -> "AdaptiveSteps":
        """Steps that msfem chooses for an `accuracy`, which is relative to the largest frame."""
        return cls(t_end, integrator, float(tolerance), frames, halvings, to_peak=True)

    def with_integrator(self, integrator: TimeIntegrator) -> "AdaptiveSteps":
        """The same control of another integrator."""
        return AdaptiveSteps(
            self.t_end, integrator, self.tolerance, self.saves, self.halvings, self.to_peak
        )

    def advance(self, dynamics: Dynamics, now: Moment) -> Moment:
        t, order = self.time(now.tick), self.integrator.order
        longest = _TICKS_PER_FRAME >> self.halvings
        stride = now.stride or longest >> max(0, 6 - self.frames.bit_length())
        floors = np.array(now.floors or self.to_peak * _GONE * dynamics.system.norms(now.state))
        while True:
            cause = f"at t = {t:.6g}, no step meets the tolerance: the solution may blow up"
            excess = 2.0  # one halving
            try:
                if self._sees_the_data(dynamics, t, stride):
                    state, excess, floors = self._try(dynamics, now.state, t, stride, floors)
                    if excess <= 1:
                        excess = max(excess, self._for_seeds(dynamics, now.state, state, t, stride))
                if excess > 1 and dynamics.query.signals:
                    with np.errstate(all="ignore"):
                        found = from_data(dynamics.system, now.state, t, self.time(stride))
                    floors = np.maximum(floors, found)
            except SolverError as error:
                excess, cause = 4.0**order, str(error)
            if excess <= 1:
                break
            if stride <= 2:
                raise SolverError(cause)
            stride = max(2, stride >> int(np.clip(np.log2(excess) / (order + 1) + 1, 1, 3)))
        tick = now.tick + stride
        frames = self._frames(dynamics, now, tick, state, parts=2)
        for _, reached in frames if self.to_peak else ():
            floors = np.maximum(floors, dynamics.system.norms(reached))
        if excess < 0.7 / 2 ** (order + 1) and tick % (2 * stride) == 0:
            stride = min(2 * stride, longest)
        return Moment(state, tick, now.steps + 1, frames, stride, floors.tolist())

    def scan_times(self) -> Array:
        count = self.frames * 2 ** max(2, (_SCANNED_TIMES // self.frames).bit_length())
        regular = self.t_end * (np.arange(count + 1) / count)
        return regular if self.listed is None else np.union1d(regular, self.listed)

    def _for_seeds(
        self, dynamics: Dynamics, before: Array, after: Array, t: float, stride: int
    ) -> float:
        """The length of a step against the growth of a seed, as if that were an excess of error."""
        dt, order = self.time(stride), self.integrator.order
        if dt < _INSTANT * self.t_end:
            return 0.0
        longest = _GROWTH_TIMES[order > 1] / 4**self.halvings
        with np.errstate(all="ignore"):
            return min(dynamics.haste(before, after, t, dt, longest), 8.0) ** (order + 1)

    def _allowed(self, dt: float) -> float:
        return self.tolerance * max(dt / self.t_end, _SMALLEST_SHARE)

    def _sees_the_data(self, dynamics: Dynamics, t: float, stride: int) -> bool:
        """Whether the data do nothing in this step that both halves and whole would miss."""
        dt, nodes = self.time(stride), min(self.integrator.order + 1, 3)
        unseen = dynamics.query.signals.unseen(t, t + dt, nodes)
        return unseen * dt / self.t_end <= self._allowed(dt)

    def _try(
        self, dynamics: Dynamics, state: Array, t: float, stride: int, floors: Array
    ) -> tuple[Array, float, Array]:
        """Two half steps, their error as a multiple of what is allowed, and the new floors."""
        dt, order = self.time(stride), self.integrator.order
        whole, middle = (self._step(dynamics, state, t, span) for span in (dt, dt / 2))
        halves = self._step(dynamics, middle, t + dt / 2, dt / 2)
        system, norms = dynamics.system, dynamics.system.norms
        finer = (self._steps(dynamics, state, t, dt, parts) for parts in _TRIAL_PARTS)
        with np.errstate(all="ignore"):
            sizes = np.max([norms(halves), floors, 1e-6 * system.floors], axis=0)

            def excess_of(errors: Array) -> float:
                shares = np.where(errors == 0, 0.0, errors / (self._allowed(dt) * sizes))
                return float(np.nan_to_num(shares.max(), nan=np.inf))

            # Stiff problems often show less than the full order, so no more than 2 is assumed.
            excess = excess_of(norms(halves - whole) / (2 ** min(order, 2) - 1))
            if excess > 1:
                before = np.maximum(norms(state), floors)
                found = from_trials(system, chain([whole, halves], finer), before)
                return halves, excess, np.maximum(floors, found)
            if order == 1:
                return halves, excess, floors
            # Above first order, whole and halves can be unstable and yet agree: at Δt R′ = −8, say.
            bend, harmless = halves - 2 * middle + state, self.tolerance / 5 * sizes
            if _is_stiff(system, halves, bend, t, dt, harmless):
                excess = max(excess, excess_of(norms(next(finer) - halves)))
        return halves, excess, floors


class Replay(Clock):
    """The steps of an adaptive run again, each in some equal parts instead of its two halves.

    Args:
        ends: The tick at which each step ended.
    """

    def __init__(self, clock: AdaptiveSteps, ends: Sequence[int], parts: int) -> None:
        super().__init__(clock.t_end, clock.integrator, clock.accuracy)
        self.ticks = clock.ticks
        self.frames = fewer_frames(clock.frames, DEFAULT_FRAMES)
        self.listed = None if clock.listed is None else clock.fewer(DEFAULT_FRAMES)
        self._ends, self._parts, self._original = ends, parts, clock

    def advance(self, dynamics: Dynamics, now: Moment) -> Moment:
        t, tick = self.time(now.tick), self._ends[now.steps]
        state = self._steps(dynamics, now.state, t, self.time(tick - now.tick), self._parts)
        frames = self._frames(dynamics, now, tick, state, self._parts)
        return Moment(state, tick, now.steps + 1, frames)

    def scan_times(self) -> Array:
        return self._original.scan_times()


def _is_stiff(
    system: System, state: Array, change: Array, t: float, dt: float, harmless: Array
) -> bool:
    """Whether a species has more than a `harmless` part in a change that R undoes too fast."""
    sizes = system.norms(change)
    if not (matters := sizes > harmless).any():
        return False
    undone = change * (system.load(state - change, t + dt) - system.load(state, t + dt))
    slopes = np.array([undone[part].sum() for part in system.parts]) / sizes**2
    return bool((dt * slopes[matters] > _UNSTABLE).any())
