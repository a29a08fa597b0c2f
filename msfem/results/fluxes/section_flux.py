"""The amount per time that crosses a surface within the domain.

It is the residual of the upstream cells' equations at the surface's nodes, χ · (loads + M_h R(u) −
M u′ − A u), so that the fluxes around any volume balance. The terms in u and u′ are a part of the
`BoundaryFlux`'s. At the few nodes that χ leaves out, −κ∇u·n is integrated instead.
"""

import numpy as np

from msfem.arrays import Array, Sparse
from msfem.fem.edges import edges
from msfem.fem.equation import Equation
from msfem.fem.section import Section
from msfem.fem.terms import Diffusion
from msfem.problem.flow import DarcyVelocity
from msfem.results.fluxes.instant import Instant, inner_corners


def tested(section: Section, matrix: Sparse) -> Array:
    """Return χᵀB at the nodes of the mesh, for a matrix B on the section's strip."""
    return section.gather(section.chi @ matrix)


def upstream_loads(section: Section, equation: Equation, now: Instant, natural: Array) -> float:
    """Return χ times the sources and the boundary terms, and what a jump of R adds to χᵀM_h R.

    Args:
        natural: What enters through each corner of each Neumann, Robin or closed facet.
    """
    strip, surface, corners = section.strip, equation.boundary.surface, section.corners
    total = section.chi @ strip.load(strip.cut(now.loads.density(equation)))
    total += section.upstream_shares @ now.loads.of_wells(equation)
    total += (section.on_facets(surface.cells, surface.nodes) * natural).sum()
    if equation.dilution is not None:
        total -= section.upstream_shares @ (equation.dilution * now.v)
    if now.rates.one_sided is not None:
        is_own = np.isin(inner_corners(equation.fine).nodes, corners.nodes)
        excess = now.rates.one_sided[is_own] - now.rates.nodal[corners.nodes]
        chi = section.chi[section.place(corners.cells, corners.nodes[None])[0]]
        total += chi @ (corners.integrals(equation.fine) * excess)
    return float(total)


def diffused_elsewhere(section: Section, equation: Equation, now: Instant) -> float:
    """Return ∫ q·n (1 − [χ]), where q is the mean flux of diffusion and form in two cells."""
    mesh, strip = equation.fine.mesh, section.strip
    surface = equation.fine.surface(section.facets)
    diffusion = equation.diffusion if now.motion.diffusion is None else now.motion.diffusion
    terms, v = [Diffusion(diffusion), *equation.forms], now.v[strip.nodes]
    in_cells = np.sum([term.cut(strip).flux(strip, v) for term in terms], axis=0).mean(axis=2)
    means = in_cells[:, np.searchsorted(strip.cells, mesh.f2t[:, section.facets])].mean(axis=1)
    densities = (means[..., None] * surface.normals(mesh)).sum(axis=0) * section.signs[:, None]
    return float(surface.shares(densities)[~section.is_cut[surface.nodes]].sum())


def water_crossing(section: Section, equation: Equation, flow: DarcyVelocity) -> Array:
    """Return the water per time that crosses at each node at which χ jumps.

    That is what the node gets in its upstream cells, and those cells' share of its own source.
    """
    mesh, strip = equation.fine.mesh, section.strip
    first, second = strip.connectivity[edges(mesh.elem)].reshape(2, -1)
    fluxes = np.broadcast_to(strip.cut(flow.fluxes), (edges(mesh.elem).shape[1], len(strip.cells)))
    got, sent = (np.bincount(at, fluxes.ravel(), len(strip.nodes)) for at in (second, first))
    nodes, size = mesh.facets[:, flow.facets], equation.fine.node_count
    chi = section.on_facets(mesh.f2t[0, flow.facets], nodes)
    upstream, around = (
        section.gather(in_cells * (got - sent))
        - np.bincount(nodes.ravel(), (on_facets * flow.outflow).ravel(), size)
        for in_cells, on_facets in [(section.chi, chi), (1.0, 1.0)]
    )
    return (upstream - section.upstream_shares * around) * section.is_cut
