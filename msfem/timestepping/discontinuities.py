"""Detecting a reaction that jumps, which holds adaptive steps down and defeats implicit ones."""

from typing import NamedTuple

import numpy as np

from msfem.arrays import GOLDEN, Array, finite_or_zero
from msfem.exceptions import warn
from msfem.fem.kinetics import Kinetics
from msfem.reduction.reduced_system import ReducedSystem
from msfem.timestepping.controller import State

_BETWEEN_LOOKS, _TOO_MANY = 256, 20_000  # steps
_BISECTIONS = 40  # after which a slope of 1e8 no longer looks like a jump
_SMALLEST_JUMP = 1e-4  # of the largest rate


class DiscontinuityWatch(NamedTuple):
    """Warns once, and early, if a run will need very many steps because R jumps.

    Attributes:
        t: The time of the last look.
        steps: The number of steps by then.
    """

    t: float
    steps: int
    has_warned: bool = False

    def after(self, system: ReducedSystem, state: State) -> "DiscontinuityWatch":
        """Return the watch after this step."""
        steps = state.steps - self.steps
        if self.has_warned or system.query.reaction is None or steps < _BETWEEN_LOOKS:
            return self
        left = steps * (system.query.t_end - state.t) / (state.t - self.t)
        is_slow = self.steps > 0 and left > _TOO_MANY  # the first steps are often short
        if is_slow and has_jump(system.kinetics, system.nodal_values(state.c, state.t), state.t):
            warn(
                f"the reaction jumps, and at the present pace the run needs {left:,.0f} more "
                "steps. Give `steps`, or round the jump off: for u > 0, write u / (0.001 + abs(u))"
            )
            return self._replace(has_warned=True)
        return DiscontinuityWatch(state.t, state.steps)


def has_jump(kinetics: Kinetics, v: Array, t: float) -> bool:
    """Return whether R jumps within the range of v and zero, by bisecting random paths."""
    nodes = kinetics.sample(v)
    rates = kinetics.at(nodes).raw_rates
    lowest, highest = v.min(axis=1, initial=0.0), v.max(axis=1, initial=0.0)
    upwards = np.random.default_rng(0).random((len(v), len(nodes))) < 0.5
    near, far = v[:, nodes], np.where(upwards, highest[:, None], lowest[:, None])
    at_near, at_far = rates(near, t), rates(far, t)
    between = rates(near + GOLDEN * (far - near), t)  # both ends may be equilibria
    sizes = finite_or_zero(np.abs([at_near, between, at_far])).max(axis=(0, 2))
    sizes = np.where(sizes > 0, sizes, np.inf)[:, None]

    def gap(first: Array, second: Array) -> Array:
        with np.errstate(all="ignore"):
            return finite_or_zero(np.abs(first - second) / sizes).max(axis=0)

    for _ in range(_BISECTIONS):
        at_middle = rates(middle := (near + far) / 2, t)
        beyond = gap(at_middle, at_far) > gap(at_near, at_middle)
        near, at_near = np.where(beyond, (middle, at_middle), (near, at_near))
        far, at_far = np.where(beyond, (far, at_far), (middle, at_middle))
    return bool(gap(at_near, at_far).max() > _SMALLEST_JUMP)
