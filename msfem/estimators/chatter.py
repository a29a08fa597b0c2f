"""Adaptive steps that a jump of the reaction holds down, as u crosses it again and again."""

from collections.abc import Sequence

from msfem.arrays import Array
from msfem.exceptions import warn
from msfem.reduction.reconstruction import Reconstruction
from msfem.timestepping.clock import Clock
from msfem.timestepping.kinetics import Kinetics
from msfem.timestepping.query import Query
from msfem.timestepping.stepper import Stepper

_BETWEEN_LOOKS, _TOO_MANY = 512, 20_000  # steps


class Chatter:
    """Says so once in a run, while there is still time to stop it."""

    def __init__(
        self, layout: Reconstruction, query: Query, clock: Clock, stepper: Stepper
    ) -> None:
        self._layout, self._reaction, self._clock = layout, query.reaction_of_v, clock
        self._stepper, self._is_done = stepper, query.reaction is None

    def see(self, ends: Sequence[int], state: Array) -> None:
        """Take note of the ticks at which the steps so far ended, and of the latest state."""
        if self._is_done or len(ends) % _BETWEEN_LOOKS:
            return
        clock, recent = self._clock, _BETWEEN_LOOKS // 2
        left = recent * (clock.ticks - ends[-1]) / (ends[-1] - ends[-1 - recent])
        if left <= _TOO_MANY:
            return
        kinetics, t = Kinetics(self._layout, self._reaction), clock.time(ends[-1])
        v = self._layout.expand(self._stepper.coefficients(t, state))
        if kinetics.jumps(v, t):
            self._is_done = True
            warn(
                f"the reaction jumps, and at the present pace the run needs {left:,.0f} more "
                "steps. Give `steps`, or round the jump off: for u > 0, write u / (0.001 + abs(u))"
            )
