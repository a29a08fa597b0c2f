"""The constant that a run takes off each species, so that its digits go to what matters."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from msfem.arrays import Array, scattered_indices
from msfem.fem.equation import Equation
from msfem.problem.reactions.base import Reaction, reads, trial_rates

_NEAR = 0.1  # data this close to a constant, relative to it, are a signal on that constant
_SAMPLES, _TIMES = 2048, 8
_GROWTH_TIMES = 20  # in which a rounding error can grow to matter
_NUDGE = 1e-6  # of the size of a species
_AT_REST = 1e-14  # a relative distance from a root of R


def level_of(equation: Equation, initial: Array) -> float:
    """The constant that the initial values and the walls' values are all near, or zero."""
    level = float(np.median(initial)) if equation.ignores_offsets else 0.0
    data = (values for values in (initial, equation.boundary.outside(0.0)) if len(values))
    near = all(np.sqrt(np.mean((values - level) ** 2)) <= _NEAR * abs(level) for values in data)
    return level if near else 0.0


def levels_of(
    equations: Sequence[Equation], t_end: float, initial: Sequence[Array], reaction: Reaction | None
) -> Array:
    """`level_of` each species, unless the reaction calls for another."""
    levels = np.array([level_of(*pair) for pair in zip(equations, initial, strict=True)])
    if reaction is None:
        return levels
    fine = equations[0].fine
    nodes = scattered_indices(fine.node_count, _SAMPLES)
    start, x = np.array([values[nodes] for values in initial]), fine.mesh.p[:, nodes]
    times = t_end * np.arange(_TIMES if reads(reaction, "t") else 1) / _TIMES

    def change(number: int, own: Array | float) -> Array:
        """What R would add to one species in the run, at these values and the others' first."""
        u = start.copy()
        u[number] = own
        rate = np.mean([trial_rates(reaction, u, x, t)[number] for t in times], axis=0)
        return rate * t_end / equations[number].capacity.mean()

    for number, (equation, level, u) in enumerate(zip(equations, levels, start, strict=True)):
        if equation.ignores_offsets and len(rests := _unstable(partial(change, number), u)):
            levels[number] = np.quantile(rests, 0.5, method="lower")
        elif level and change(number, (1 - _NEAR) * level).mean() * level < -_NEAR * level**2:
            levels[number] = 0.0  # R takes it far towards zero, where v would have lost its digits
    return levels


def _unstable(change: Callable[[Array], Array], u: Array) -> Array:
    """Those values at which a species rests, but would not if they were rounded."""
    size = np.abs(u).max()
    with np.errstate(all="ignore"):
        at_rest = change(u)
        # Both ways, as R may be clipped there.
        growths = np.fmax(*((change(u + h) - at_rest) / h for h in (_NUDGE * size, -_NUDGE * size)))
        return u[(growths > _GROWTH_TIMES) & (np.abs(at_rest) <= _AT_REST * growths * np.abs(u))]
