"""Steps that meet a tolerance, by step doubling (Hairer, Nørsett and Wanner, 1993, II.4)."""

from itertools import chain

import numpy as np

from msfem.arrays import Array, relative
from msfem.exceptions import SolverError
from msfem.fem.query import Query
from msfem.reduction.reduced_system import ReducedSystem
from msfem.timestepping.absolute_tolerance import sizes_from_trials
from msfem.timestepping.adaptive import TICKS_PER_FRAME, AdaptiveSteps, Control, Trial
from msfem.timestepping.controller import State
from msfem.timestepping.integrators.etdrk import ETDRK2, ETDRK4
from msfem.timestepping.integrators.euler import BackwardEuler, ExponentialEuler
from msfem.timestepping.integrators.tr_bdf2 import TRBDF2
from msfem.timestepping.linear import Ramp

_UNSTABLE = 4.5  # Δt times a rate of decay, at which explicit half steps amplify
_TRIAL_PARTS = (4, 8, 16, 32, 64)
_MOST_AHEAD, _MOST_NUMBERS = 64, 50_000_000  # exact states that are found at once


class StepDoubling(AdaptiveSteps):
    """Compares each step with its two halves, which serves any integrator that declares its order.

    A step of length Δt may have the relative error `tolerance` · Δt / `t_end`. An exponential
    scheme is exact for a linear problem whose data are constant or linear in t, and then gets
    many steps from one `Ramp`.
    """

    parts, _finds_sizes, _growth_cut = 2, False, 4

    @property
    def _first(self) -> int:
        return self._longest >> max(0, 6 - self.frames.bit_length())

    @property
    def _longest(self) -> int:
        return TICKS_PER_FRAME >> self.halvings

    @property
    def _exponent(self) -> int:
        return self.integrator.order + 1

    def may_be_exact(self, query: Query) -> bool:
        return query.is_linear and type(self.integrator) in (ExponentialEuler, ETDRK2, ETDRK4)

    @property
    def solves(self) -> int:
        return 4 * self.integrator._solves  # whole, in halves, and whole again for the check

    def _tried(self, system: ReducedSystem, state: State) -> Control:
        may_be_exact = state.control.is_exact and self.may_be_exact(system.query)
        return (may_be_exact and self._exact(system, state)) or super()._tried(system, state)

    def _exact(self, system: ReducedSystem, state: State) -> Control | None:
        """Return the control with exact steps ahead, up to a break; None if the data allow none."""
        # A front that is carried far needs very many Krylov vectors.
        room = 0 if system.query.has_flow else min(_MOST_AHEAD, _MOST_NUMBERS // len(state.c))
        tick, stride, strides = state.tick, state.control.stride, dict[int, int]()
        while tick < self.ticks:
            tick, _, may_double = self._next_tick(system, tick, stride)
            frames = self._frames_within(system, state.t, end := self.time(tick))
            if strides and len(strides) + len(frames) >= room:
                break
            strides[tick] = stride = min(2 * stride, self._longest) if may_double else stride
            if system.breaks.beside(end) != end:
                break
        ramp = Ramp.of(system, state.t, ends := [self.time(tick) for tick in strides])
        if ramp is None or (ramp.slope.any() and self.integrator.order == 1):
            return None
        times = np.union1d(ends, frames)
        try:
            with np.errstate(all="ignore"):
                known = ramp.states(system, state.c, times[times <= ramp.end])
        except SolverError:
            return None
        ahead = tuple((tick, known[t]) for tick, t in zip(strides, ends, strict=True) if t in known)
        return state.control._replace(stride=strides[ahead[-1][0]], ahead=ahead, known=known)

    def _share(self, dt: float) -> float:
        # An implicit scheme is chosen for a stiff decay, which forgets the errors of earlier steps.
        # Shares of the tolerance would resolve a rough start, and how each cell of a front fills.
        is_whole = self.to_peak and isinstance(self.integrator, BackwardEuler | TRBDF2)
        return self.tolerance if is_whole else super()._share(dt)

    def _trial(self, system: ReducedSystem, state: State, tick: int) -> Trial:
        c, t, dt, floors = state.c, state.t, self.time(tick - state.tick), state.control.floors
        order, norms = self.integrator.order, system.norms
        whole, middle = (self._step(system, c, t, span) for span in (dt, dt / 2))
        halves = self._step(system, middle, t + dt / 2, dt / 2)
        finer = (self._steps(system, c, t, dt, parts) for parts in _TRIAL_PARTS)
        with np.errstate(all="ignore"):
            sizes = self._sizes(system, norms(halves), floors)

            def excess_of(errors: Array) -> float:
                return float(relative(errors, self._share(dt) * sizes).max())

            # Stiff problems often show less than the full order, so no more than 2 is assumed.
            excess = excess_of(norms(halves - whole) / (2 ** min(order, 2) - 1))
            if excess > 1:
                trials, before = chain([whole, halves], finer), np.maximum(norms(c), floors)
                floors = np.maximum(floors, sizes_from_trials(system, trials, before))
            if excess > 1 or order == 1 or system.query.laws:  # whose steps are implicit
                return Trial(((tick, halves),), excess, floors)
            # Above first order, whole and halves can be unstable and yet agree: at Δt R′ = −8, say.
            bend, harmless = halves - 2 * middle + c, self.tolerance / 5 * sizes
            if _is_stiff(system, halves, bend, t, dt, harmless):
                excess = max(excess, excess_of(norms(next(finer) - halves)))
        return Trial(((tick, halves),), excess, floors)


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
