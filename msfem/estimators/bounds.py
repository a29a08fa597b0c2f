"""Telling whether a result has left the bounds of its data."""

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from msfem.arrays import Array
from msfem.fem.equation import Equation
from msfem.fem.query import Query
from msfem.problem.coefficients import depends_on_time
from msfem.problem.reactions.base import reads, trial_rates

# Shares of a species' range, without `monotone` and with it.
_VISIBLE = (0.1, 1e-4)
_ADVICE = (
    "The cells or the space do not resolve a jump. Problem(..., monotone=True) keeps the bounds",
    "monotone=True keeps them only on the fine mesh, with an Euler scheme, and with steps that are "
    "shorter than the reaction's time",
)


def overshoots(query: Query, frames: Iterable[tuple[float, Array]], times: Array) -> list[str]:
    """Return a message for each species that goes visibly where neither data nor R can take it.

    Args:
        frames: Some times, and the nodal values `(species, nodes)` there.
        times: The times at which the run has read the boundary data.
    """
    monotone, complaints = query.keeps_bounds, {}
    initial = _extremes(query.initial)
    limit = cache(lambda s, side: _limit(query.equations[s], initial[s], side, times))
    # A species whose mesh does not suit it has had its warning.
    suspects = {
        (s, side) for s, e in enumerate(query.equations) for side in (1, -1) if not e.is_doubted
    }
    for t, u in frames:
        extremes = _extremes(u)
        for s, side in sorted(suspects):
            peak, span = (side * extremes[s]).max(), np.ptp([extremes[s], initial[s]])
            clearly = peak - _VISIBLE[monotone] * span - 1e-8 * abs(peak)
            if clearly > (side * initial[s]).max() and clearly > limit(s, side):
                suspects.remove((s, side))
                if _is_held(query, u, t, s, side, bound := side * limit(s, side) + 0.0):
                    complaints[s] = (
                        f"reaches {side * peak:.4g}, beyond the bound {bound:.4g} of its data"
                    )
    return [
        f"species {query.equations[s].name!r} {text}. {_ADVICE[monotone]}"
        for s, text in complaints.items()
    ]


def _extremes(fields: Iterable[Array]) -> Array:
    """Return the least and the greatest value of each, `(fields, 2)`."""
    return np.array([(each.min(), each.max()) for each in fields])


def _limit(equation: Equation, initial: Array, side: int, times: Sequence[float] | Array) -> float:
    """Return the greatest `side` · u that the data allow; infinite if a source may raise it."""
    walls, wells, values = equation.boundary, equation.wells, [side * initial]
    if depends_on_time(equation.species.source) or (side * equation.source > 0).any():
        return np.inf
    if walls.with_laws() or equation.species.storage is not None:
        return np.inf
    if equation.has_form or (wells and (side * wells.load(0.0) > 0).any()):
        return np.inf
    for t in times if walls.data_vary else [0.0]:
        if (side * walls.flux(t)[walls.exchange(t) == 0] > 0).any():
            return np.inf
        values.append(np.array([(side * walls.outside(t)).max(initial=-np.inf)]))
    limit = float(np.concatenate(values).max(initial=-np.inf if equation.ignores_offsets else 0.0))
    return np.inf if walls.holds_back and limit > 0 else limit  # such a wall keeps only the sign


def _is_held(query: Query, u: Array, t: float, s: int, side: int, bound: float) -> bool:
    """Return whether R cannot take a species beyond the bound, the others as they are or were."""
    if query.reaction is None:
        return True
    if reads(query.reaction, "t") or (len(u) > 1 and bound):  # between those, it might
        return False
    x = query.equations[0].fine.mesh.p
    for state in (u.copy(), np.array(query.initial)):
        state[s] = bound
        if not (side * trial_rates(query.reaction, state, x.copy(), t)[s] <= 0).all():
            return False
    return True
