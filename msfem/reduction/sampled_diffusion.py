"""A diffusion law on a multiscale basis, from its values at a few nodes per coarse cell."""

import numpy as np
from scipy.spatial import KDTree

from msfem.arrays import Array, finite_or_zero
from msfem.fem.corners import Corners
from msfem.fem.nonlinear_terms import NonlinearDiffusion
from msfem.fem.query import Query
from msfem.fem.region import Region
from msfem.reduction.deim import DEIM
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.interpolation import VALIDATION_POINTS


class SampledDiffusion:
    """The term Σ aₘ Tₘ c of `LawModes` on all coarse cells. The `DEIM` gives the integrals aₘ.

    Its methods take the coefficients by species, and its results have the cells as their first
    axis, with the padding of the DEIM's tables.

    Args:
        number: That of the species.
    """

    def __init__(self, galerkin: Galerkin, deim: DEIM, query: Query, number: int) -> None:
        self._deim, self._query, self._number = deim, query, number
        partition, (combinations, self._matrices) = galerkin.grid.partition, galerkin.law_modes
        each = map(_corners_at, partition.regions, deim.x.swapaxes(0, 1))
        corners = Corners(*map(np.concatenate, zip(*each, strict=True)))
        self._law = NonlinearDiffusion.law_at(query.equations[number], corners)
        self._places = np.unique(self._law.points, return_index=True)[
            1
        ]  # of each point's first use
        means = deim.weights[number] / partition.region_volumes[:, None, None]
        self._amplitudes = combinations @ np.concatenate([deim.prediction[:, -1:], means], axis=1)
        self._volumes = partition.region_volumes

    def shares(self, coefficients: list[Array], t: float) -> Array:
        """Return the term, `(cells, k)`."""
        values = self._law.values(self._u(coefficients), t)
        return (self._expansion(values)[:, None] @ self._products(coefficients))[:, 0]

    def derivatives(self, coefficients: list[Array], t: float) -> dict[int, Array]:
        """Return its derivative by each species that it depends on, `(cells, k, k′)`."""
        values = self._law.values(u := self._u(coefficients), t)
        slopes = self._law.slopes(u, t, values, self._query.laws.ranges(u))
        by_value, blocks = self._products(coefficients).swapaxes(1, 2), {}
        for s, own in enumerate(slopes):
            if s == self._number or own.any():
                at_nodes = self._at_nodes(own)[..., None] * self._deim.values[s]
                blocks[s] = by_value @ (self._amplitudes @ at_nodes[:, VALIDATION_POINTS:])
        cells, modes, *shape = self._matrices.shape
        frozen = self._expansion(values)[:, None] @ self._matrices.reshape(cells, modes, -1)
        blocks[self._number] += frozen.reshape(cells, *shape)
        return blocks

    def misfit(self, coefficients: list[Array], t: float, is_full: Array) -> float:
        """Return the relative error of the law's interpolant, in the cells that are not full."""
        values = self._at_nodes(self._law.values(self._u(coefficients), t))
        known, rest = np.split(values, [VALIDATION_POINTS], axis=1)
        *predicted, mean = np.einsum("cvn,cn->vc", self._deim.prediction, rest)
        squares = finite_or_zero(((predicted - known.T) / mean) ** 2).mean(axis=0)
        return float(np.average(squares * ~is_full, weights=self._volumes) ** 0.5)

    def _u(self, coefficients: list[Array]) -> Array:
        """Return u at the law's points."""
        v = self._deim.fields(coefficients).reshape(len(coefficients), -1)
        return v.take(self._places, axis=1) + self._query.offsets[:, None]

    def _at_nodes(self, at_points: Array) -> Array:
        return at_points[self._law.points].reshape(len(self._matrices), -1)

    def _expansion(self, values: Array) -> Array:
        """Return aₘ, `(cells, modes)`, from the law's values."""
        return (self._amplitudes @ self._at_nodes(values)[:, VALIDATION_POINTS:, None])[..., 0]

    def _products(self, coefficients: list[Array]) -> Array:
        """Return Tₘ c, `(cells, modes, k)`."""
        own = coefficients[self._number][self._deim.columns[self._number]]
        rows = self._matrices.reshape(len(own), -1, own.shape[1])
        return (rows @ own[..., None]).reshape(self._matrices.shape[:3])


def _corners_at(region: Region, x: Array) -> Corners:
    """Return a corner of one of the region's cells at each of some of its nodes, `(dim, n)`."""
    nodes = KDTree(region.points.T, balanced_tree=False).query(x.T)[1]
    first = np.unique(region.connectivity, return_index=True)[1][nodes]
    places, cells = np.divmod(first, len(region.cells))
    return Corners(region.cells[cells], places, region.nodes[nodes])
