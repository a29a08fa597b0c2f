"""How much of a decay an exponential step must take with A, to keep a reaction's bounds.

exp(−Δt A) may empty a node that Δt φ₁ R then drains further. With s/Δt · M added to both A and f,
the step is a mean of the old values, the data and u + Δt R / s. So it keeps any bound that an
explicit step of Δt / s under the reaction alone would keep.
"""

from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array
from msfem.fem.query import Query
from msfem.multiscale.grid import CoarseGrid
from msfem.problem.reactions.base import trial_rates

_HALVINGS = 10  # an s below 1e-3 changes nothing that matters
_NEGLIGIBLE = 1e-11  # a change, relative to the species


def damping_for(query: Query, grids: Sequence[CoarseGrid], v: Array, t: float, dt: float) -> Array:
    """Return s in [0, 1] by species, at the nodal values v.

    A bound is zero or a root of R, and no step is near a root while R keeps half of its value.
    """
    reaction, x = query.reaction_of_v, grids[0].equation.fine.mesh.p
    assert reaction is not None
    rates, found = trial_rates(reaction, v, x.copy(), t), np.zeros(len(v))
    for s, (grid, offset) in enumerate(zip(grids, query.offsets, strict=True)):
        change, u = dt * rates[s] * grid.partition.volumes / grid.nodal_capacity, v[s] + offset
        nodes = np.flatnonzero(np.abs(change) > _NEGLIGIBLE * np.abs(u).max())
        trial, found[s] = v[:, nodes], len(nodes) > 0
        for _ in range(_HALVINGS if len(nodes) else 0):
            trial[s] = v[s, nodes] + 2 * change[nodes] / found[s]
            kept = trial_rates(reaction, trial, x[:, nodes], t)[s] / rates[s, nodes]
            if not (kept >= 0.5).all() or ((trial[s] + offset < 0) & (u[nodes] > 0)).any():
                break
            found[s] /= 2
    return found
