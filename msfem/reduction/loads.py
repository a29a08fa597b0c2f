"""The terms of f that do not depend on u, on one species' basis."""

from functools import lru_cache, partial

from msfem.arrays import Array
from msfem.fem.query import Query
from msfem.reduction.galerkin import Galerkin

_TIMES_KEPT = 8  # the stages of a step ask for the same few times again and again


class BoundaryLoad:
    """The boundary data of u − offset: the amplitudes of the lifts, and the load on the basis."""

    def __init__(self, galerkin: Galerkin, offset: float) -> None:
        self._varies = galerkin.grid.equation.boundary.data_vary
        self._at = lru_cache(_TIMES_KEPT)(partial(_boundary_at, galerkin, offset))

    def __call__(self, t: float) -> Array:
        """Return the load."""
        return self._at(t if self._varies else 0.0)[1]

    def lift(self, t: float) -> Array:
        """Return the coefficients of the lifts."""
        return self._at(t if self._varies else 0.0)[0]


class SourceLoad:
    """∫ source φ, wells included."""

    def __init__(self, galerkin: Galerkin, query: Query) -> None:
        self._query = query
        self._galerkin, self._equation = galerkin, galerkin.grid.equation
        self._varies = self._equation.spread_source_varies
        self._spread = lru_cache(_TIMES_KEPT)(partial(_spread_at, galerkin))
        self._mean_rates: tuple[tuple[float, float], Array] | None = None

    def __call__(self, t: float, step: tuple[float, float] | None = None) -> Array:
        """Return the load at time t; with the wells' mean rates over a `step`, if one is given."""
        load, wells = self._spread(t if self._varies else 0.0), self._equation.wells
        if wells is None:
            return load
        if step is None or not wells.vary:
            return load + self._galerkin.well_loads @ wells.amplitudes(t)
        if self._mean_rates is None or self._mean_rates[0] != step:
            self._mean_rates = step, wells.mean_amplitudes(*step, self._query.breaks_of_wells)
        return load + self._galerkin.well_loads @ self._mean_rates[1]


def _boundary_at(galerkin: Galerkin, offset: float, t: float) -> tuple[Array, Array]:
    dirichlet, flux = galerkin.grid.equation.boundary_amplitudes(t, offset)
    return dirichlet, galerkin.boundary_load(dirichlet, flux)


def _spread_at(galerkin: Galerkin, t: float) -> Array:
    equation = galerkin.grid.equation
    if not equation.spread_source_varies:
        return galerkin.loads[: galerkin.size, 1].copy()
    source = equation.source_at(t)
    pairs = zip(galerkin.grid.partition.regions, galerkin.basis.blocks, strict=True)
    shares = [block.values.T @ region.load(region.cut(source)) for region, block in pairs]
    return galerkin.basis.collect(shares)
