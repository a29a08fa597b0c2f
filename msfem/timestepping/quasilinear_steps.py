"""Steps that meet a tolerance in a run with laws."""

import numpy as np

from msfem.arrays import Array, relative
from msfem.reduction.quasilinear import QuasilinearSystem
from msfem.reduction.reduced_system import ReducedSystem
from msfem.timestepping.adaptive import Trial
from msfem.timestepping.controller import State
from msfem.timestepping.doubling import StepDoubling

_AGREED = 0.4  # the relative distance of a step from its halves, for their size to be trusted
_AT_REST = 1e-3  # of the state; a smaller change counts as this large


class QuasilinearSteps(StepDoubling):
    """Step doubling in the L¹ norm of the stored amounts, relative to how far those have moved.

    Nonlinear diffusion is a contraction in that norm. So it does not amplify errors, and as the
    steps conserve the amounts, it soon forgets most of them. Each step therefore gets the whole
    tolerance. A control of u itself would resolve how each node at a sharp front fills.
    """

    def _frame_sizes(self, system: ReducedSystem, c: Array, t: float) -> Array:
        assert isinstance(system, QuasilinearSystem)
        return np.maximum(system.distance(system.start, c, (0.0, t)), _AT_REST * system.norms(c))

    def _trial(self, system: ReducedSystem, state: State, tick: int) -> Trial:
        assert isinstance(system, QuasilinearSystem)
        c, t, dt, floors = state.c, state.t, self.time(tick - state.tick), state.control.floors
        whole, middle = (self._step(system, c, t, span) for span in (dt, dt / 2))
        halves, end = self._step(system, middle, t + dt / 2, dt / 2), self.time(tick)
        errors = system.distance(whole, halves, (end, end))
        sizes = self._frame_sizes(system, halves, end)
        # Without the size that a longer trial has shown, a front would be resolved from its birth.
        if (errors <= _AGREED * sizes).all() and self._growth_excess(state, halves, dt) <= 1:
            floors = np.maximum(floors, sizes)
        allowed = (
            (2**self.integrator.order - 1) * self.tolerance * self._sizes(system, sizes, floors)
        )
        return Trial(((tick, halves),), float(relative(errors, allowed).max()), floors)
