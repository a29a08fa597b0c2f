"""Steps that meet a tolerance, by step doubling (Hairer, Nørsett and Wanner, 1993, II.4)."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from msfem.arguments import positive_number, whole_number
from msfem.arrays import GOLDEN, Array
from msfem.exceptions import InputError, SolverError
from msfem.fem.breaks import Breaks
from msfem.fem.query import Query
from msfem.reduction.reduced_system import ReducedSystem
from msfem.timestepping.absolute_tolerance import sizes_from_forcing, sizes_from_trials
from msfem.timestepping.controller import State
from msfem.timestepping.discontinuities import DiscontinuityWatch
from msfem.timestepping.fixed import DEFAULT_FRAMES, KRYLOV_ACCURACY, TimeSteps, largest_divisor
from msfem.timestepping.growth_limit import GrowthLimit
from msfem.timestepping.integrators.base import TimeIntegrator
from msfem.timestepping.integrators.etdrk import ETDRK2, ETDRK4
from msfem.timestepping.integrators.euler import BackwardEuler, ExponentialEuler

SMALLEST_TOLERANCE = 1e-10
_TICKS_PER_FRAME = 2**44
_SMALLEST_SHARE = 0.01  # of the tolerance, for one step; else a jump in the data stops the run
_GONE = 1e-30  # of the initial size; so low, since a species may dip and grow back
_UNSTABLE = 4.5  # Δt times a rate of decay, at which explicit half steps amplify
# In one step of first order, and of a higher one. Its halves are then off by under a tenth of the
# exponent, so a small disturbance that should take over at least shows.
_GROWTH_TIMES = (0.35, 1.8)
_INSTANT = 1e-9  # of the run; R may have no finite slope where u starts, as √u has none
_TRIAL_PARTS = (4, 8, 16, 32, 64)
_SCANNED_TIMES = 2048


class _Control(NamedTuple):
    stride: int  # the ticks of the next step
    floors: Array  # by species, the least norm that an error is measured against
    ends: list[int]  # the tick of each step; all states share the list, so it may go on beyond one
    growth: GrowthLimit
    watch: DiscontinuityWatch
    is_exact: bool  # whether all steps so far were


class AdaptiveSteps(TimeSteps):
    """Compares each step with its two halves, which serves any integrator that declares its order.

    A step of length Δt may have the relative error `tolerance` · Δt / `t_end`. Steps are the time
    from one frame or break to the next, divided by a power of two. So they land on all of those,
    and few lengths occur. Listed frames fall within the steps.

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
        """Return steps for an `accuracy`, which is relative to the largest frame."""
        return cls(t_end, integrator, float(tolerance), frames, halvings, to_peak=True)

    def with_integrator(self, integrator: TimeIntegrator) -> "AdaptiveSteps":
        """Return the same control of another integrator."""
        given = self.tolerance, self.saves, self.halvings, self.to_peak
        return AdaptiveSteps(self.t_end, integrator, *given)

    def breaks(self, query: Query) -> Breaks:
        return query.forcing.breaks

    def start(self, system: ReducedSystem, c: Array) -> State:
        return self.resume(system, c, {"tick": 0, "steps": 0})._replace(frames=((0.0, c),))

    def attempt(self, system: ReducedSystem, state: State) -> State:
        c, t, order = state.c, state.t, self.integrator.order
        stride, floors, ends, growth, watch, is_exact = state.control
        tick, stride_taken, may_double = self._next_tick(system, state.tick, stride)
        dt, excess, cause = self.time(tick - state.tick), 2.0, None  # that excess halves the step
        try:
            resolves = self._resolves_forcing(system, t, dt)
            if resolves and self._is_exact(system, c, t, dt):
                c, excess = self._step(system, c, t, dt), 0.0
            elif resolves:
                is_exact = False
                c, excess, floors = self._doubled(system, state.c, t, dt, floors)
                if excess <= 1:
                    excess = max(excess, self._growth_excess(growth, state.c, c, t, dt))
            if excess > 1 and system.query.forcing:
                with np.errstate(all="ignore"):
                    floors = np.maximum(floors, sizes_from_forcing(system, state.c, t, dt))
        except SolverError as error:
            excess, cause = 4.0**order, str(error)
        if excess > 1:
            if stride_taken <= 2:
                raise SolverError(
                    cause
                    or f"at t = {t:.6g}, no step meets the tolerance: the solution may blow up"
                )
            stride = max(2, stride_taken >> int(np.clip(np.log2(excess) / (order + 1) + 1, 1, 3)))
            return state._replace(control=state.control._replace(stride=stride, floors=floors))
        state = self._accepted(system, state, c, tick, parts=2 if excess else 1)
        for _, reached in state.frames if self.to_peak else ():
            floors = np.maximum(floors, system.norms(reached))
        if excess < 0.7 / 2 ** (order + 1) and may_double:
            stride = min(2 * stride, _TICKS_PER_FRAME >> self.halvings)
        ends[state.steps - 1 :] = [state.tick]
        watch = watch.after(system, state)
        return state._replace(control=_Control(stride, floors, ends, growth, watch, is_exact))

    def saved(self, state: State) -> dict[str, Any]:
        stride, floors, ends, _, _, is_exact = state.control
        saved = {"stride": stride, "floors": floors.tolist(), "ends": ends[: state.steps]}
        return saved | {"exact": is_exact}

    def resume(self, system: ReducedSystem, c: Array, saved: dict[str, Any]) -> State:
        state = super().resume(system, c, saved)
        first = _TICKS_PER_FRAME >> self.halvings + max(0, 6 - self.frames.bit_length())
        floors = np.array(saved.get("floors") or self.to_peak * _GONE * system.norms(c))
        stride, ends = saved.get("stride") or first, list(saved.get("ends", ()))
        monitors = GrowthLimit(system), DiscontinuityWatch(state.t, state.steps)
        is_exact = saved.get("exact", not state.steps)
        return state._replace(control=_Control(stride, floors, ends, *monitors, is_exact))

    def scan_times(self) -> Array:
        count = self.frames * 2 ** max(2, (_SCANNED_TIMES // self.frames).bit_length())
        regular = self.t_end * (np.arange(count + 1) / count)
        return regular if self.listed is None else np.union1d(regular, self.listed)

    def _next_tick(self, system: ReducedSystem, tick: int, stride: int) -> tuple[int, int, bool]:
        """Return the end of a step, the least stride that gives it, and whether it may double."""

        def tick_of(t: float) -> int:
            return round(float(t) / self.t_end * self.ticks)

        first = tick - tick % _TICKS_PER_FRAME
        last = first + _TICKS_PER_FRAME
        breaks = system.breaks.within(self.time(first), self.time(last))
        passed = bisect_right(breaks, tick, key=tick_of)
        first = tick_of(breaks[passed - 1]) if passed else first
        span = (tick_of(breaks[passed]) if passed < len(breaks) else last) - first
        parts = 1 << ((span - 1) // stride).bit_length()
        part = -(-(tick - first + 1) * parts // span)
        taken = 1 << (-(-span // parts) - 1).bit_length()
        return first + span * part // parts, taken, part % 2 == 0 or parts == 1

    def _is_exact(self, system: ReducedSystem, c: Array, t: float, dt: float) -> bool:
        """Return whether the scheme is exponential, and f is a polynomial in t that it follows."""
        query, kind = system.query, type(self.integrator)
        is_linear = query.reaction is None and not any(e.operator_varies for e in query.equations)
        if not (is_linear and kind in (ExponentialEuler, ETDRK2, ETDRK4)):
            return False
        if not query.forcing:
            return True
        with system.stepping(t, dt, 2):
            first, inner, last = (system.load(c, t + s * dt) for s in (0.0, GOLDEN, 1.0))
        change, rounding = last - first, 1e-13 * np.abs(first)
        is_straight = np.abs(inner - first - GOLDEN * change) <= 1e-7 * np.abs(change) + rounding
        return bool(is_straight.all() and (kind is not ExponentialEuler or not change.any()))

    def _allowed(self, dt: float) -> float:
        # Backward Euler is chosen for a stiff decay, which forgets the errors of earlier steps.
        # Shares of the tolerance would resolve how each cell of a sharp front fills.
        if self.to_peak and isinstance(self.integrator, BackwardEuler):
            return self.tolerance
        return self.tolerance * max(dt / self.t_end, _SMALLEST_SHARE)

    def _resolves_forcing(self, system: ReducedSystem, t: float, dt: float) -> bool:
        """Return whether the data do nothing in this step that it and its halves would miss."""
        unseen = system.query.forcing.unseen(t, t + dt, min(self.integrator.order + 1, 3))
        return unseen * dt / self.t_end <= self._allowed(dt)

    def _growth_excess(
        self, growth: GrowthLimit, before: Array, after: Array, t: float, dt: float
    ) -> float:
        """Return the step's length over the growth limit, raised to act as an excess of error."""
        if dt < _INSTANT * self.t_end:
            return 0.0
        order = self.integrator.order
        longest = _GROWTH_TIMES[order > 1] / 4**self.halvings
        return min(growth.ratio(before, after, t, dt, longest), 8.0) ** (order + 1)

    def _doubled(
        self, system: ReducedSystem, c: Array, t: float, dt: float, floors: Array
    ) -> tuple[Array, float, Array]:
        """Return two half steps, their error as a multiple of what is allowed, and new floors."""
        order, norms = self.integrator.order, system.norms
        whole, middle = (self._step(system, c, t, span) for span in (dt, dt / 2))
        halves = self._step(system, middle, t + dt / 2, dt / 2)
        finer = (self._steps(system, c, t, dt, parts) for parts in _TRIAL_PARTS)
        with np.errstate(all="ignore"):
            sizes = np.max([norms(halves), floors, 1e-6 * system.floors], axis=0)

            def excess_of(errors: Array) -> float:
                shares = np.where(errors == 0, 0.0, errors / (self._allowed(dt) * sizes))
                return float(np.nan_to_num(shares.max(), nan=np.inf))

            # Stiff problems often show less than the full order, so no more than 2 is assumed.
            excess = excess_of(norms(halves - whole) / (2 ** min(order, 2) - 1))
            if excess > 1:
                trials, before = chain([whole, halves], finer), np.maximum(norms(c), floors)
                return halves, excess, np.maximum(floors, sizes_from_trials(system, trials, before))
            if order == 1:
                return halves, excess, floors
            # Above first order, whole and halves can be unstable and yet agree: at Δt R′ = −8, say.
            bend, harmless = halves - 2 * middle + c, self.tolerance / 5 * sizes
            if _is_stiff(system, halves, bend, t, dt, harmless):
                excess = max(excess, excess_of(norms(next(finer) - halves)))
        return halves, excess, floors


class Replay(TimeSteps):
    """The steps of an adaptive run again, each in some equal parts instead of its two halves.

    Args:
        ends: The tick at which each step ended.
    """

    def __init__(self, original: AdaptiveSteps, ends: Sequence[int], parts: int) -> None:
        super().__init__(original.t_end, original.integrator, original.accuracy)
        self.ticks, self._ends, self._parts = original.ticks, ends, parts
        self.frames = largest_divisor(original.frames, DEFAULT_FRAMES)
        self.listed = None if original.listed is None else original.fewer(DEFAULT_FRAMES)

    def attempt(self, system: ReducedSystem, state: State) -> State:
        tick = self._ends[state.steps]
        c = self._steps(system, state.c, state.t, self.time(tick - state.tick), self._parts)
        return self._accepted(system, state, c, tick, self._parts)


def _is_stiff(
    system: ReducedSystem, c: Array, change: Array, t: float, dt: float, harmless: Array
) -> bool:
    """Return whether a species has more than a `harmless` part in a change that R undoes fast."""
    sizes = system.norms(change)
    if not (matters := sizes > harmless).any():
        return False
    undone = change * (system.load(c - change, t + dt) - system.load(c, t + dt))
    slopes = np.array([undone[part].sum() for part in system.parts]) / sizes**2
    return bool((dt * slopes[matters] > _UNSTABLE).any())
