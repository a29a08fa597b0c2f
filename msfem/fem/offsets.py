"""The constant that a run subtracts from each species, so that no digits are spent on it."""

from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array, scattered_indices
from msfem.fem.equation import Equation
from msfem.problem.reactions.base import Reaction, jacobian_of, reads, trial_rates

_NEAR = 0.1  # data within this share of a constant would lose a digit to it
_SAMPLES, _TIMES = 2048, 8  # at which R is read
_GROWTH_TIMES = 20  # a rounding error grows to 1e-7 in these
_BELOW = 1e-4  # of a species' size; R may be clipped above an equilibrium
_AT_REST = 1e-14  # a relative distance from a root of R that is only rounding


def offset_of(equation: Equation, initial: Array) -> float:
    """Return the constant that the initial and the boundary values are all near, or zero."""
    offset = float(np.median(initial)) if equation.ignores_offsets else 0.0
    data = (values for values in (initial, equation.boundary.outside(0.0)) if len(values))
    near = all(np.sqrt(np.mean((values - offset) ** 2)) <= _NEAR * abs(offset) for values in data)
    return offset if near else 0.0


def offsets_of(
    equations: Sequence[Equation], t_end: float, initial: Sequence[Array], reaction: Reaction | None
) -> Array:
    """Return `offset_of` each species, with two exceptions that the reaction makes.

    A species that rests on an unstable equilibrium gets that as its offset, since rounding errors
    would otherwise grow and take over. One that R takes towards zero gets none.
    """
    offsets = np.array([offset_of(*pair) for pair in zip(equations, initial, strict=True)])
    if reaction is None:
        return offsets
    nodes = scattered_indices(equations[0].fine.node_count, _SAMPLES)
    start, x = np.array([values[nodes] for values in initial]), equations[0].fine.mesh.p[:, nodes]
    times = t_end * np.arange(_TIMES if reads(reaction, "t") else 1) / _TIMES

    def with_species(s: int, values: Array | float) -> Array:
        u = start.copy()
        u[s] = values
        return u

    def rate(s: int, values: Array | float) -> Array:
        u = with_species(s, values)
        return np.mean([trial_rates(reaction, u, x, t)[s] for t in times], axis=0)

    def slope(s: int, values: Array) -> Array:
        u = with_species(s, values)
        return np.mean([jacobian_of(reaction, u, x, t)[s, s] for t in times], axis=0)

    for s, (equation, offset, u) in enumerate(zip(equations, offsets, start, strict=True)):
        if not (equation.ignores_offsets and u.any()):
            continue
        span = t_end / equation.capacity.mean()
        growth = np.maximum(slope(s, u), slope(s, u - _BELOW * np.abs(u).max()))
        rests = np.abs(rate(s, u)) <= _AT_REST * growth * np.abs(u)
        if len(unstable := u[rests & (span * growth > _GROWTH_TIMES)]):
            offsets[s] = np.quantile(unstable, 0.5, method="lower")
        elif offset and span * rate(s, (1 - _NEAR) * offset).mean() * offset < -_NEAR * offset**2:
            offsets[s] = 0.0
    return offsets
