"""Departures from an unstable state, which may be far too small for any norm to show.

A long step underrates their growth, or if it is implicit even damps them. Its error is then tiny,
and so is that of all later steps, although the seed should have taken over.
"""

from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array, scattered_indices
from msfem.problem.reactions.base import Reaction
from msfem.reduction.reconstruction import Reconstruction
from msfem.timestepping.kinetics import Kinetics

_SCATTERED = 1024  # cells
_MOVING = 0.25  # of its departure; less in a step means that diffusion holds a cell in place
_SLOW = 0.4  # of the limit; even a step twice as long would follow such growth


class Seeds:
    """Watches some fine cells, so that the cost of a step does not grow with the mesh.

    Single nodes would not do, as one amid a resting interface looks like a seed.

    Args:
        start: v at t = 0, which shows where a small spot is worth watching.
    """

    def __init__(self, layout: Reconstruction, reaction: Reaction, start: Array) -> None:
        cells = layout.fine.mesh.t
        likeliest = Kinetics(layout, reaction).likeliest_seeds(start, 0.0)
        around = np.nonzero(np.isin(cells, likeliest))[1]
        corners = cells[:, scattered_indices(cells.shape[1], _SCATTERED, around)]
        nodes = np.unique(corners)
        self._corners = np.searchsorted(nodes, corners)
        self._kinetics = Kinetics(layout, reaction, nodes)
        self._rows = [basis.rows(layout.grids[name], nodes) for name, basis in layout.bases.items()]

    def haste(
        self, before: Sequence[Array], after: Sequence[Array], t: float, dt: float, longest: float
    ) -> float:
        """How many times too long a step was, if it may span `longest` growth times.

        Args:
            before: Each species' coefficients at its start.
            after: Those at its end, at time `t`.
        """
        start, end = (
            np.array([rows @ own for rows, own in zip(self._rows, each, strict=True)])
            for each in (before, after)
        )
        kinetics = self._kinetics
        growth = self._by_cell(kinetics.growths(end, t, _SLOW * longest / dt))
        if not growth.any():
            return 0.0
        # Near an unstable state u*, R / capacity is growth · (u − u*).
        departures = self._by_cell(np.abs(kinetics.rates(start, t)) / kinetics.capacity) / growth
        changes = self._by_cell(np.abs(end - start))
        moved = np.where(changes == 0, 0.0, changes / departures).max(axis=0)
        return float(np.fmin(growth * dt / longest, moved / _MOVING).max())

    def _by_cell(self, values: Array) -> Array:
        """The greatest at each cell's corners; the last axis runs over the nodes."""
        return values[..., self._corners].max(axis=-2)
