"""The amount per time that leaves through a part of the boundary.

Through Dirichlet and periodic sides, diffusion carries what is left of the equations there:

    w · (loads + M_h R(u) − M u′ − A u),

where w is 1 on the part, 0 on the other such sides, and κ-harmonic between. The w of all parts add
up to 1, so the fluxes balance on any space. The L² projection of w on the basis is taken off, which
changes nothing but takes u′ out.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from msfem.arguments import unknown_name
from msfem.arrays import Array, Sparse
from msfem.exceptions import InputError
from msfem.fine.surface import Surface
from msfem.patches.cell import CoarseCell
from msfem.patches.grid import CoarseGrid
from msfem.problem.boundary import Dirichlet, Neumann, Periodic, Robin
from msfem.problem.coefficients import FrozenDict, depends_on_time
from msfem.problem.flow import DarcyVelocity
from msfem.projection.extension import extension
from msfem.projection.galerkin import Galerkin
from msfem.spaces.basis import Basis

_NUDGE = 1e-7  # of the time, for the slope of Dirichlet data


def facets_of(mesh: Any, part: Any) -> Array:
    """Those of a named part."""
    if not isinstance(part, str | int) or part not in (known := FrozenDict(mesh.boundaries or {})):
        raise unknown_name("part of the boundary", part, mesh.boundaries or {})
    return np.unique(np.asarray(known[part], dtype=int))


class Gauge:
    """Measures one species at one part. It serves any data on its basis."""

    def __init__(self, grid: CoarseGrid, basis: Basis, part: str) -> None:
        mesh, walls = grid.equation.fine.mesh, grid.equation.walls
        facets = facets_of(mesh, part)
        is_outer = mesh.f2t[1, facets] < 0
        flow, passed = grid.equation.species.velocity, walls.facets(Dirichlet, Neumann, Robin)
        self._drawn = None  # the water that leaves at each node
        if isinstance(flow, DarcyVelocity):
            own, passed = np.isin(flow.facets, facets), np.append(passed, flow.facets)
            nodes = mesh.facets[:, flow.facets[own]]
            self._drawn = np.bincount(nodes.ravel(), flow.outflow[:, own].ravel(), mesh.p.shape[1])
        if not np.isin(facets[~is_outer], passed).all():
            raise InputError(
                f"{part!r} lies within the domain, and no condition takes anything out"
            )
        self._natural = np.isin(walls.facets(Neumann, Robin), facets)
        self._surface = Surface.of(mesh, facets[is_outer])
        self._normals = self._surface.normals(mesh)
        self._test = test = _test_function(grid, basis, facets)
        if test.any():
            self._of_rates = _weighed(grid, lambda cell: cell.region.unit_mass, test)
            self._of_speed = _weighed(grid, CoarseCell.mass, test)
            self._of_values = self._drained(grid, 0.0)

    def outflow(
        self, grid: CoarseGrid, basis: Basis, t: float, v: Array, level: float, rates: Array
    ) -> float:
        """The flux, from the nodal values v = u − level and R at the nodes."""
        equation, walls = grid.equation, grid.equation.walls
        inflow = walls.flux(t, level) - walls.exchange(t) * walls.surface.interpolate(v)
        total = self._carried(grid, t, v + level) - (inflow * walls.surface.ds)[self._natural].sum()
        if not self._test.any():
            return float(total)
        drained = self._of_values
        if depends_on_time(equation.species.velocity):
            drained = self._drained(grid, t)
        loads = grid.source_load(t) + walls.inflow(t, level)
        loads -= walls.surface.mass(walls.exchange(t), len(v)) @ v
        total += self._test @ loads + self._of_rates @ rates - drained @ v
        if walls.data_vary:
            lifts = equation.dirichlet_modes.T @ _slope(walls.dirichlet, t)
            total -= self._of_speed @ basis.expand(grid, np.append(np.zeros(basis.size), lifts))
        return float(total)

    def _carried(self, grid: CoarseGrid, t: float, u: Array) -> float:
        """∮ u β·n."""
        species, surface = grid.equation.species, self._surface
        if self._drawn is not None:
            return float(self._drawn @ u)
        if species.velocity is None or not surface.ds.size:
            return 0.0
        at: dict[str, Any] = {"t": t, "cells": surface.cells, "x": surface.x, "vector": True}
        velocity = grid.equation.fine.evaluate(species.velocity, species.label("velocity"), **at)
        return float((velocity * self._normals * surface.interpolate(u) * surface.ds).sum())

    def _drained(self, grid: CoarseGrid, t: float) -> Array:
        """Aᵀw without the walls."""
        drained, dilution = _weighed(grid, grid.interior(t), self._test), grid.equation.dilution
        return drained if dilution is None else drained + dilution * self._test


def _test_function(grid: CoarseGrid, basis: Basis, facets: Array) -> Array:
    """w less its projection; zero if the part has no Dirichlet or periodic facet."""
    mesh, walls = grid.equation.fine.mesh, grid.equation.walls
    held, twin, test = walls.fixed, walls.twin, _shares(mesh, facets, walls.facets(Dirichlet))
    wrapped = np.sign(_shares(mesh, facets, walls.facets(Periodic)))
    if wrapped.any():  # the sides are cut apart
        wrapped[held] = 0.0
        wrapped -= np.bincount(twin, wrapped)[twin] / np.bincount(twin)[twin]  # so that they cancel
        held, twin = np.union1d(held, mesh.facets[:, walls.facets(Periodic)]), np.arange(len(twin))
        test += wrapped
    if not test.any():
        return test
    if not (galerkin := Galerkin.of(grid, basis)).is_whole_mesh:
        test = extension(grid, held, test[held, None], twin)[:, 0]
    return test - galerkin.field(_weighed(grid, CoarseCell.mass, test))


def _weighed(grid: CoarseGrid, matrix: Callable[[CoarseCell], Sparse], test: Array) -> Array:
    """wᵀB, from the matrix B of each cell."""
    return grid.partition.gather([test[cell.region.nodes] @ matrix(cell) for cell in grid.cells])


def _shares(mesh: Any, part: Array, among: Array) -> Array:
    """Of the area of `among` around each node, the share that is in the part."""
    surface = Surface.of(mesh, among)
    densities = np.stack(np.broadcast_arrays(np.isin(among, part)[:, None], surface.ds > 0), axis=2)
    own, whole = surface.loads(densities.astype(float), mesh.p.shape[1]).T
    return own / np.where(whole > 0, whole, 1.0)


def _slope(data: Any, t: float) -> Array:
    """The lesser of two slopes just before t, so that a jump counts for nothing."""
    if t == 0:
        return 0 * data(t)
    slopes = -np.diff([data(t * (1 - k * _NUDGE)) for k in range(3)], axis=0) / (t * _NUDGE)
    return slopes[np.abs(slopes).sum(axis=1).argmin()]
