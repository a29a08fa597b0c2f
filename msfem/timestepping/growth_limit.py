"""A limit on steps by the growth rate of the reaction.

A departure from an unstable state may be far too small for any norm to show. A long step
underrates its growth, or if it is implicit even damps it. The local error is then tiny, and so is
that of all later steps, although the departure should have taken over.
"""

import numpy as np

from msfem.arrays import Array, Sparse, scattered_indices
from msfem.fem.kinetics import Kinetics
from msfem.lazy import lazy
from msfem.reduction.reduced_system import ReducedSystem

_SCATTERED = 1024  # cells
_MOVING = 0.25  # of its departure; less in a step means that diffusion holds a cell in place
_SLOW = 0.4  # of the limit; even a step twice as long would follow such growth


class GrowthLimit:
    """Watches some fine cells, so that the cost of a step does not grow with the mesh.

    Single nodes would not do, as one amid a resting interface looks like an unstable state.
    """

    def __init__(self, system: ReducedSystem) -> None:
        self._system = system

    def ratio(self, before: Array, after: Array, t: float, dt: float, longest: float) -> float:
        """Return Δt · max Re λ(∂R/∂u) / `longest`, over the cells that leave an unstable state.

        Above 1, the step from `before` at time t to `after` is too long.
        """
        if self._system.query.reaction is None:
            return 0.0
        kinetics, corners, rows = self._watched
        parts = self._system.reconstruction.parts.values()

        def at_nodes(coefficients: Array) -> Array:
            return np.array([own @ coefficients[at] for own, at in zip(rows, parts, strict=True)])

        def by_cell(values: Array) -> Array:
            return values[..., corners].max(axis=-2)

        start = at_nodes(self._system.coefficients(before, t))
        end = at_nodes(self._system.coefficients(after, t + dt))
        with np.errstate(all="ignore"):
            growth = by_cell(kinetics.growth_rates(end, t + dt, _SLOW * longest / dt))
            if not growth.any():
                return 0.0
            # Near an unstable state u*, R / capacity is growth · (u − u*).
            departures = by_cell(np.abs(kinetics.rates(start, t + dt)) / kinetics.capacity) / growth
            changes = by_cell(np.abs(end - start))
            moved = np.where(changes == 0, 0.0, changes / departures).max(axis=0)
            return float(np.fmin(growth * dt / longest, moved / _MOVING).max())

    @lazy
    def _watched(self) -> tuple[Kinetics, Array, list[Sparse]]:
        """The reaction at the cells' nodes, the cells' corners, and the bases' rows there.

        Beside scattered cells, these are where u or ∂R/∂u is extreme at t = 0.
        """
        system = self._system
        kinetics, v = system.kinetics, system.query.start
        own = np.einsum("ssn->sn", kinetics.jacobian(v, 0.0))
        extremes = np.concatenate([own.argmax(axis=1), v.argmin(axis=1), v.argmax(axis=1)])
        cells = system.reconstruction.fine.mesh.t
        around = np.nonzero(np.isin(cells, extremes))[1]
        corners = cells[:, scattered_indices(cells.shape[1], _SCATTERED, around)]
        nodes = np.unique(corners)
        rows = [each.basis.rows(each.grid, nodes) for each in system.model.species]
        return kinetics.at(nodes), np.searchsorted(nodes, corners), rows
