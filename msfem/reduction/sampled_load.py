"""The reaction, interpolated from a few nodes in each of some coarse cells."""

from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array, stacked
from msfem.linalg.blocks import block_diagonal
from msfem.problem.reactions.base import Reaction, rates
from msfem.reduction.deim import DEIM
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.interpolation import VALIDATION_POINTS


class SampledLoad:
    """The cells' share of f ≈ PᵀM_h R(P c), in two products with block-diagonal matrices."""

    def __init__(self, species: Sequence[Galerkin], sampling: DEIM, cells: Array) -> None:
        blocks = [[own[cell] for cell in cells] for own in sampling.blocks]
        self._values = [block_diagonal([each.values for each in own]) for own in blocks]
        self._weights = [block_diagonal([each.weights for each in own]) for own in blocks]
        is_node = _first(sampling.node_counts[cells], sampling.x.shape[2])
        self._x = np.array([axis[cells][is_node] for axis in sampling.x])
        self._x.flags.writeable = False
        volumes = species[0].grid.partition.region_volumes[cells]
        self._volumes = np.repeat(volumes / VALIDATION_POINTS, VALIDATION_POINTS)
        self._sizes = [galerkin.size for galerkin in species]
        self._columns, self._targets = [], []
        for galerkin, columns, counts in zip(
            species, sampling.columns, sampling.function_counts, strict=True
        ):
            own = columns[cells]
            self._columns.append(own[_first(counts[cells], own.shape[1])])
            # Each miss gets a place of its own, after the functions and the lifts.
            places = len(galerkin.loads) + np.arange(len(self._volumes)).reshape(
                -1, VALIDATION_POINTS
            )
            both = np.hstack([places, own])
            self._targets.append(both[_first(VALIDATION_POINTS + counts[cells], both.shape[1])])

    def __call__(
        self, reaction: Reaction, coefficients: Sequence[Array], t: float
    ) -> tuple[list[Array], Array]:
        """By species, the load, and the L² error of the interpolant of R at the witnesses."""
        given = zip(self._values, self._columns, coefficients, strict=True)
        u = stacked([values @ own.take(columns) for values, columns, own in given])
        densities, loads, errors = rates(reaction, u, self._x, t), [], np.empty(len(u))
        for s, (weights, targets) in enumerate(zip(self._weights, self._targets, strict=True)):
            sums = np.bincount(targets, (densities[s : s + 1] @ weights)[0])
            misses = sums[-len(self._volumes) :]
            errors[s] = misses.dot(self._volumes * misses) ** 0.5
            loads.append(sums[: self._sizes[s]])
        return loads, errors


def _first(counts: Array, width: int) -> Array:
    """The mask of the first `counts` entries in each row of a padded table."""
    return np.arange(width) < counts[:, None]
