"""One species' balance: storage = source + reaction − outflows.

No term is what the others leave over. The storage is 1ᵀM u′ from the equations themselves, and the
outflows are those of `flux`.
"""

from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fem.boundary_conditions import NATURAL
from msfem.fem.equation import Equation
from msfem.fem.terms import Diffusion, Form, Term, boundary_terms
from msfem.multiscale.grid import CoarseGrid
from msfem.problem.boundary import Dirichlet
from msfem.problem.coefficients import FrozenDict
from msfem.problem.flow import DarcyVelocity
from msfem.problem.meshes import NodeSet, lone_nodes
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.reconstruction import Reconstruction
from msfem.results.fluxes.boundary_flux import BoundaryFlux
from msfem.results.fluxes.instant import Instant

_TERMS = "storage", "source", "reaction", "unnamed"


def budget(layout: Reconstruction, name: str, now: Instant) -> dict[str, float]:
    """Return the amounts per time by name."""
    grid, basis, given = layout.grids[name], layout.bases[name], now.loads
    equation, size = grid.equation, len(now.v)
    if (key := (name, _TERMS)) not in layout.flux_cache:
        parts = _disjoint_parts(equation).items()
        fluxes = {part: BoundaryFlux(grid, basis, facets) for part, facets in parts}
        # The projection of 1 on the basis takes u′ out of the storage.
        layout.flux_cache[key] = fluxes, Galerkin.of(grid, basis).field(grid.nodal_capacity)
    fluxes, one = layout.flux_cache[key]

    terms = equation.cell_terms(*now.motion.coefficients(grid))
    spread = _times(grid, [each for each in terms if isinstance(each, Diffusion)], now.v)
    formed = _times(grid, [each for each in terms if isinstance(each, Form)], now.v)
    moved = _times(grid, [each for each in terms if not isinstance(each, Diffusion | Form)], now.v)
    moved += 0.0 if equation.dilution is None else equation.dilution * now.v
    surface = equation.boundary.surface
    exchanged = _times(grid, boundary_terms(surface, given.exchange, None), now.v)
    sources = grid.spread_load(given.source) + given.of_wells(equation)
    made = grid.partition.gather(
        [c.region.unit_mass @ now.rates.nodal[c.region.nodes] for c in grid.cells]
    )
    gains = sources + made + surface.load(given.flux, size) - exchanged - spread - formed - moved

    storing = np.zeros(size) if now.storing is None else now.storing
    if now.storing is None and given.dirichlet_rates is not None:
        lifts = np.append(np.zeros(basis.size), equation.dirichlet_modes.T @ given.dirichlet_rates)
        speed = basis.expand(grid, lifts)
        storing = grid.partition.gather([c.mass() @ speed[c.region.nodes] for c in grid.cells])
    # ∫ β·∇u less what the flow carries out is −∫ u ∇·β.
    carried = sum(flux.carried(grid, now) for flux in fluxes.values())
    rates = {
        "storage": 0.0 if layout.is_steady else one @ gains + (1 - one) @ storing,
        "source": sources.sum() + carried - moved.sum(),
        "reaction": made.sum() - formed.sum(),
    }
    rates |= {part: flux.outflow(grid, basis, now) for part, flux in fluxes.items()}
    return {term: float(rate) for term, rate in rates.items()}


def _times(grid: CoarseGrid, terms: list[Any], v: Array) -> Array:
    """Return the matrix of some terms times nodal values."""
    if not terms:
        return np.zeros(len(v))

    def own(region: Any) -> list[Term]:
        return [term.cut(region) for term in terms]

    return grid.partition.gather([r.assemble(own(r)) @ v[r.nodes] for r in grid.partition.regions])


def _disjoint_parts(equation: Equation) -> dict[str, Any]:
    """Return the parts through which a species can leave, with each facet and point in one."""
    fine, walls, flow = equation.fine, equation.boundary, equation.species.velocity
    named = FrozenDict(fine.mesh.boundaries or {})
    if taken := sorted(set(named).intersection(_TERMS)):
        raise InputError(
            f"the budget has a term {taken[0]!r}, so give that part of the mesh another name"
        )
    is_darcy = isinstance(flow, DarcyVelocity)
    left = np.union1d(fine.mesh.boundary_facets(), walls.facets(Dirichlet, *NATURAL))
    left, points = np.union1d(left, flow.facets) if is_darcy else left, walls.points
    if is_darcy and flow.drained is not None:
        points = np.union1d(points, np.flatnonzero(flow.drained))
    stated = [str(part) for part in reversed(equation.species.conditions) if part is not None]
    parts: dict[str, Any] = {}
    for part in dict.fromkeys([*stated, *named]):
        if len(own := np.intersect1d(lone_nodes(named[part]), points)):
            parts[part], points = NodeSet.of(own), np.setdiff1d(points, own)
        elif len(own := np.intersect1d(named[part], left)) or not len(named[part]):
            parts[part], left = own.astype(int), np.setdiff1d(left, own)
    parts = {part: parts[part] for part in named if part in parts}
    return parts | ({"unnamed": left} if len(np.setdiff1d(left, fine.axis_facets)) else {})
