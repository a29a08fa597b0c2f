"""The amount per time that leaves through a named part, or crosses it.

Through Dirichlet and periodic sides it is the consistent boundary flux (Gresho and others, 1987),
the residual of the equations there:

    w · (loads + M_h R(u) − M u′ − A u),

where w is 1 on the part, 0 on the other such sides, and κ-harmonic between. The w of all parts add
up to 1, so the fluxes balance on any space. Across a part within the domain, w jumps by 1 instead.
The L² projection of w on the basis is taken off, which changes nothing but takes u′ out.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from msfem.arguments import unknown_name
from msfem.arrays import Array, Sparse
from msfem.fem.boundary_conditions import NATURAL
from msfem.fem.pieces import pieces, reaching
from msfem.fem.region import Region
from msfem.fem.section import Section
from msfem.fem.surface import Surface
from msfem.multiscale.basis import Basis
from msfem.multiscale.cell import CoarseCell
from msfem.multiscale.grid import CoarseGrid
from msfem.problem.boundary import Dirichlet, Periodic
from msfem.problem.coefficients import FrozenDict
from msfem.problem.flow import DarcyVelocity
from msfem.problem.meshes import lone_nodes
from msfem.reduction.extension import HarmonicExtension
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.reconstruction import Reconstruction
from msfem.reduction.reduced_model import ORIGIN
from msfem.results.fluxes import section_flux
from msfem.results.fluxes.instant import Instant, Motion


def named_part(mesh: Any, name: Any) -> Any:
    """Return the entry of `mesh.boundaries` that has this name or number."""
    if not isinstance(name, str | int) or name not in (known := FrozenDict(mesh.boundaries or {})):
        raise unknown_name("part of the boundary", name, mesh.boundaries or {})
    return known[name]


def outflow(layout: Reconstruction, name: str, part: str, now: Instant) -> float:
    """Return the amount per time of one species that leaves through a named part."""
    key, space = (name, str(part)), (layout.grids[name], layout.bases[name])
    if key not in layout.flux_cache:
        layout.flux_cache[key] = _from_origin(layout, name, part) or BoundaryFlux(
            *space, named_part(layout.fine.mesh, part)
        )
    return float(layout.flux_cache[key].outflow(*space, now))


def _from_origin(layout: Reconstruction, name: str, part: str) -> "BoundaryFlux | None":
    """Return the flux with the w of the model that the basis was built for, if that serves.

    It does for another diffusion, as the residual vanishes on the basis, which holds most of the
    change in w.
    """
    if (origin := layout.flux_cache.get(ORIGIN)) is None:
        return None
    grid, old = layout.grids[name], origin.species[list(layout.grids).index(name)]
    flows = [each.equation.species.velocity for each in (grid, old.grid)]
    is_same = np.array_equal(grid.equation.capacity, old.grid.equation.capacity)
    if not is_same or old.is_whole_mesh or DarcyVelocity in map(type, flows):
        return None
    if (key := (name, str(part))) not in origin.flux_cache:
        origin.flux_cache[key] = BoundaryFlux(
            old.grid, old.basis, named_part(layout.fine.mesh, part)
        )
    flux: BoundaryFlux = copy.copy(origin.flux_cache[key])
    if flux._is_tested:
        flux._of_values = flux._times_stiffness(grid, Motion(None, None))
    return flux


class BoundaryFlux:
    """One species' flux through one part, as a functional. It serves any data on its basis.

    Args:
        part: Some facets, or a `NodeSet`.
    """

    def __init__(self, grid: CoarseGrid, basis: Basis, part: Any) -> None:
        equation, fine, walls = grid.equation, grid.equation.fine, grid.equation.boundary
        flow = equation.species.velocity
        facets, first = np.unique(np.asarray(part, dtype=int), return_index=True)
        is_outer = fine.mesh.f2t[1, facets] < 0
        # Inner facets with a condition, on u or on the pressure of its flow, are a drain.
        is_wet = np.isin(facets, flow.facets if isinstance(flow, DarcyVelocity) else [])
        crosses = ~(is_outer | is_wet | np.isin(facets, walls.facets(Dirichlet, *NATURAL)))
        self._section = None
        self._signs = np.zeros(len(fine.flux_facets))  # of the convection through each
        self._signs[np.isin(fine.flux_facets, facets[is_outer | is_wet])] = 1.0
        if crosses.any():
            upstream = None if getattr(part, "ori", None) is None else part.ori[first[crosses]]
            self._section = Section(fine, walls, facets[crosses], upstream, facets[is_outer])
            self._signs[np.isin(fine.flux_facets, facets[crosses])] = self._section.signs
        self._natural = np.isin(walls.facets(*NATURAL), facets)
        self._points = lone_nodes(part)
        self._test = _test_function(grid, basis, facets, self._points, self._section)
        self._is_tested = self._test.any() or self._section is not None
        if self._is_tested:
            self._of_rates = _times_mass(grid, np.ones((1, 1, 1)), self._test, self._section)
            self._of_speed = _times_mass(grid, equation.capacity, self._test, self._section)
            self._of_values = self._times_stiffness(grid, Motion(None, None))

    def outflow(self, grid: CoarseGrid, basis: Basis, now: Instant) -> float:
        """Return the flux at one instant."""
        equation, surface, given = grid.equation, grid.equation.boundary.surface, now.loads
        natural = surface.shares(given.flux) - surface.exchanged(given.exchange, now.v)
        total = self.carried(grid, now) - natural[:, self._natural].sum()
        if not self._is_tested:
            return float(total)
        of_values = self._of_values
        if any(each is not None for each in now.motion):
            of_values = self._times_stiffness(grid, now.motion)
        total += self._test @ (grid.spread_load(given.source) + given.of_wells(equation))
        total += (self._test[surface.nodes] * natural).sum()
        total += self._of_rates @ now.rates.nodal - of_values @ now.v
        if now.storing is not None:
            total -= self._test @ now.storing
        elif given.dirichlet_rates is not None:
            lifts = equation.dirichlet_modes.T @ given.dirichlet_rates
            total -= self._of_speed @ basis.expand(grid, np.append(np.zeros(basis.size), lifts))
        if self._section:
            total += section_flux.upstream_loads(self._section, equation, now, natural)
            total += section_flux.diffused_elsewhere(self._section, equation, now)
        return float(total)

    def carried(self, grid: CoarseGrid, now: Instant) -> float:
        """Return ∫ u β·n."""
        equation, flow, section = grid.equation, grid.equation.species.velocity, self._section
        if now.loads.normal_flow is None:
            return 0.0
        surface, u = equation.normal_flow.surface, now.v + now.offset
        densities = now.loads.normal_flow * self._signs[:, None]
        if not isinstance(flow, DarcyVelocity):
            return float(surface.load(densities, len(u)) @ u)
        water = surface.load(densities, len(u))
        if flow.drained is not None:
            water[self._points] += flow.drained[self._points]
        if section:  # the amounts that balance take the place of the velocity's integral
            crosses = np.isin(equation.fine.flux_facets, section.facets)[:, None]
            water -= surface.load(densities * crosses, len(u)) * section.is_cut
            water += section_flux.water_crossing(section, equation, flow)
        return float(water @ u)

    def _times_stiffness(self, grid: CoarseGrid, motion: Motion) -> Array:
        """Return wᵀA without the exchange, which `outflow` takes facet by facet."""
        terms = grid.equation.cell_terms(*motion.coefficients(grid))

        def matrix(region: Region) -> Sparse:
            return region.assemble([term.cut(region) for term in terms])

        product = _tested(grid, lambda cell: matrix(cell.region), self._test)
        if self._section:
            product += section_flux.tested(self._section, matrix(self._section.strip))
        dilution = grid.equation.dilution
        return product if dilution is None else product + dilution * self._test


def _test_function(
    grid: CoarseGrid, basis: Basis, facets: Array, points: Array, section: Section | None
) -> Array:
    """Return w less its projection, and less the section's χ; zero if the flux needs no w."""
    mesh, walls = grid.equation.fine.mesh, grid.equation.boundary
    held, master, test = walls.fixed, walls.master, _shares(mesh, facets, walls.facets(Dirichlet))
    test[walls.points] = np.isin(walls.points, points)
    wrapped = np.sign(_shares(mesh, facets, walls.facets(Periodic)))
    if wrapped.any():  # the sides are cut apart
        wrapped[held] = 0.0
        wrapped -= (
            np.bincount(master, wrapped)[master] / np.bincount(master)[master]
        )  # so that they cancel
        held, master = (
            np.union1d(held, mesh.facets[:, walls.facets(Periodic)]),
            np.arange(len(master)),
        )
        test += wrapped
    if not (test.any() or section):
        return test
    if not (galerkin := Galerkin.of(grid, basis)).is_whole_mesh:
        loads = None
        if section:
            diffusion = section.strip.cut(grid.equation.mobile().diffusion)
            loads = -section_flux.tested(section, section.strip.stiffness(diffusion))[:, None]
            # On a piece with no held node, w is defined only up to a constant.
            piece = pieces(mesh.t, master)
            first = master[np.unique(piece, return_index=True)[1]]
            held = np.union1d(held, first[~reaching(piece, held)[first]])
        test = HarmonicExtension(grid, held, master)(test[held, None], loads)[:, 0]
    return test - galerkin.field(_times_mass(grid, grid.equation.capacity, test, section))


def _times_mass(grid: CoarseGrid, weight: Array, test: Array, section: Section | None) -> Array:
    """Return (test + χ)ᵀM for the mass matrix with this weight."""
    product = _tested(grid, lambda cell: cell.region.mass(cell.region.cut(weight)), test)
    if section:
        product += section_flux.tested(section, section.strip.mass(section.strip.cut(weight)))
    return product


def _tested(grid: CoarseGrid, matrix: Callable[[CoarseCell], Sparse], test: Array) -> Array:
    """Return wᵀB, from the matrix B of each cell."""
    return grid.partition.gather([test[cell.region.nodes] @ matrix(cell) for cell in grid.cells])


def _shares(mesh: Any, part: Array, among: Array) -> Array:
    """Return the share of the area of `among` around each node that is in the part."""
    surface = Surface.of(mesh, among)
    densities = np.stack(np.broadcast_arrays(np.isin(among, part)[:, None], surface.ds > 0), axis=2)
    own, whole = surface.loads(densities.astype(float), mesh.p.shape[1]).T
    return own / np.where(whole > 0, whole, 1.0)
