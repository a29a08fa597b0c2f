"""The steps that msfem chooses: `imex-rk3` with an embedded estimate of the local error."""

import numpy as np

from msfem.arrays import Array, relative
from msfem.reduction.reduced_system import ReducedSystem
from msfem.timestepping.absolute_tolerance import is_new, sizes_from_trials
from msfem.timestepping.adaptive import TICKS_PER_FRAME, AdaptiveSteps, Trial
from msfem.timestepping.controller import State
from msfem.timestepping.integrators.imex_rk import ImexRK3

_ALLOWED = 2.0  # times the tolerance; the estimate is that of a scheme of lower order
_FEWEST_PAIRS = 8  # in a run, so that observers and the check get states even with one frame
_RELIABLE = 0.2  # the relative error up to which a rejected step still tells the size of u


class EmbeddedSteps(AdaptiveSteps):
    """Takes equal steps in pairs, and judges each by `ImexRK3.with_difference`.

    A run that takes each pair as one step then gives the global error, for half the work. A step
    may have an error of twice `tolerance` times the largest frame so far, after the diffusion up to
    the next frame has damped it. So a rough start is not followed down to the mesh's own time
    scale, and few lengths of step are factorised.
    """

    integrator: ImexRK3
    parts, _finds_sizes, _growth_cut = 1, True, 2

    @property
    def _first(self) -> int:
        return self._longest

    @property
    def _longest(self) -> int:
        ticks = TICKS_PER_FRAME * (1 if self.frames % 2 else 2)  # a frame may lie within a pair
        while ticks * _FEWEST_PAIRS > self.ticks:
            ticks //= 2
        return ticks >> self.halvings

    @property
    def _exponent(self) -> int:
        return 3

    @property
    def solves(self) -> int:
        return 6

    def _trial(self, system: ReducedSystem, state: State, tick: int) -> Trial:
        c, floors, steps, errors = state.c, state.control.floors, [], []
        middle, dt = (state.tick + tick) // 2, self.time(tick - state.tick) / 2
        for t, end in [(state.t, middle), (state.t + dt, tick)]:
            with self._stepping(system, t, dt):
                c, error = self.integrator.with_difference(system, c, t, dt)
                system.require_finite(c)
            steps.append((end, c))
            errors.append((self._time_left(system, t, end), error))
        with np.errstate(all="ignore"):
            reached = system.norms(c)
            sizes = self._sizes(system, reached, floors)
            # Below this, no solve for a sharper estimate could change the next trial.
            enough = 1.0 if state.control.stride >= self._longest else self._doubling
            excess = max(self._excess(system, dt, *each, sizes, enough) for each in errors)
            if excess > 1:
                error = _damped(system, dt / 2, error)
                is_reliable = system.norms(error) < _RELIABLE * reached
                floors = np.maximum(floors, np.where(is_reliable, reached, 0.0))
                before = np.maximum(system.norms(state.c), floors)
                if is_new(before, reached).any():
                    finer = (self._steps(system, state.c, state.t, 2 * dt, 2**k) for k in range(7))
                    floors = np.maximum(floors, sizes_from_trials(system, finer, before))
        return Trial(tuple(steps), excess, floors)

    def _time_left(self, system: ReducedSystem, start: float, tick: int) -> float:
        """Return the time from a step's end to the next state that must be accurate.

        Those are the frames; and for observers, the breaks and the ends of the longest steps.
        """
        frame = self._frames_within(system, start, self.t_end)[:1]
        regular = self.time(tick + -tick % (self._longest // 2))
        breaks = system.breaks.within(start, regular)[:1]
        return float(min([*frame, *breaks, regular]) - self.time(tick))

    def _excess(
        self,
        system: ReducedSystem,
        dt: float,
        left: float,
        error: Array,
        sizes: Array,
        enough: float,
    ) -> float:
        """Return a step's error after the time `left`, as a multiple of what is allowed.

        The embedded scheme is not L-stable, so its difference is damped as in Hairer and Wanner
        (1996), IV.8, unless it is small `enough` as it is.
        """

        def excess_of(error: Array) -> float:
            return float(relative(system.norms(error), _ALLOWED * self.tolerance * sizes).max())

        if (excess := excess_of(error)) < enough:
            return excess
        error = _damped(system, dt / 2, error)
        if not (1 < (excess := excess_of(error)) < np.inf and left > 1e-9 * self.t_end):
            return excess
        # (1 + γλ)⁻² damps less than the time 2γ does. Some step of the run has this γ too.
        longest = self.time(self._longest) / 4
        shift = longest * 2 ** np.floor(np.log2(left / 2 / longest) + 1e-6)
        error = _damped(system, shift, _damped(system, shift, error))
        return max(excess_of(error), 0.5)  # so that it is no reason for a longer step


def _damped(system: ReducedSystem, shift: float, error: Array) -> Array:
    """Return (M + γA)⁻¹ M `error`, for γ = `shift`."""
    return system.solve(shift, system.mass(error), rough=True)
