"""All that fluxes and output need of a user's functions at one time."""

from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.fem.corners import Corners
from msfem.fem.equation import Equation
from msfem.fem.mesh import FineMesh
from msfem.fem.nodal_reaction import NodalReaction
from msfem.multiscale.grid import CoarseGrid
from msfem.problem.coefficients import depends_on_time
from msfem.problem.reactions.base import Reaction, rates

NUDGE = 1e-7  # of the time, for the slope of Dirichlet data


class Loads(NamedTuple):
    """One species' sources and boundary data. None stands for what it does not have.

    Attributes:
        flux: `BoundaryConditions.flux`, for the species' offset.
        exchange: `BoundaryConditions.exchange`.
        dirichlet_rates: The derivative in time of the Dirichlet values.
        normal_flow: β·n on the mesh's `flux_facets`, `(facets, points)`.
        source: The spread source, if that varies in time.
        wells: The amplitudes of the wells.
    """

    flux: Array
    exchange: Array
    dirichlet_rates: Array | None
    normal_flow: Array | None
    source: Array | None
    wells: Array | None

    @classmethod
    def at(cls, equation: Equation, offset: float, t: float, cells: Array | None = None) -> "Loads":
        """Return the loads at time t, with the source on some or all cells."""
        walls, flows = equation.boundary, equation.species.velocity is not None
        return cls(
            walls.flux(t, offset),
            walls.exchange(t),
            dirichlet_rates(equation, t) if walls.data_vary else None,
            equation.normal_flow.at(t) if flows else None,
            equation.source_at(t, cells) if equation.spread_source_varies else None,
            equation.wells.amplitudes(t) if equation.wells else None,
        )

    def of_wells(self, equation: Equation) -> Array:
        """Return the load of the wells at each node."""
        wells = equation.wells
        return wells.shapes @ self.wells if wells else np.zeros(equation.fine.node_count)

    def density(self, equation: Equation) -> Array:
        """Return the spread source."""
        return equation.source if self.source is None else self.source


class Motion(NamedTuple):
    """One species' diffusion and velocity, each None if it is that of t = 0 at all times."""

    diffusion: Array | None
    velocity: Array | None

    @classmethod
    def at(cls, equation: Equation, t: float) -> "Motion":
        """Return the coefficients at time t that vary."""
        if not equation.transport_varies:
            return cls(None, None)
        diffusion, velocity = equation.coefficients_at(t)
        turns = depends_on_time(equation.species.velocity)
        return cls(diffusion if equation.diffusion_varies else None, velocity if turns else None)

    def coefficients(self, grid: CoarseGrid) -> tuple[Array, Array | None]:
        """Return the diffusion and the velocity, constant or not."""
        return (
            grid.equation.diffusion if self.diffusion is None else self.diffusion,
            grid.first_velocity() if self.velocity is None else self.velocity,
        )


class Rates(NamedTuple):
    """The reaction's rates. The first axis runs over the species.

    Attributes:
        nodal: R at the nodes.
        one_sided: For an R that may jump between cells, its values in the `inner_corners`.
    """

    nodal: Array
    one_sided: Array | None

    @classmethod
    def at(cls, reaction: Reaction | None, fine: FineMesh, u: Array, t: float) -> "Rates":
        """Return the rates at the nodal values u."""
        if reaction is None:
            return cls(np.zeros_like(u), None)
        nodal = rates(reaction, u.copy(), fine.mesh.p.copy(), t).copy()
        if not isinstance(reaction, NodalReaction) or not len((at := inner_corners(fine)).nodes):
            return cls(nodal, None)
        return cls(nodal, reaction.in_corners(u, at, t).copy())


class Instant(NamedTuple):
    """One species at one time.

    Attributes:
        v: The nodal values less `offset`.
        rates: The species' row of the reaction's rates.
        storing: Under a storage law, the amount per time that each Dirichlet node stores.
    """

    t: float
    v: Array
    offset: float
    rates: Rates
    loads: Loads
    motion: Motion
    storing: Array | None = None


def inner_corners(fine: FineMesh) -> Corners:
    """Return the corners at the nodes of all named facets that lie within the domain."""
    facets, is_on = fine.flux_facets, np.zeros(fine.node_count, dtype=bool)
    is_on[fine.mesh.facets[:, facets[fine.mesh.f2t[1, facets] >= 0]]] = True
    return Corners.at(fine, is_on) if is_on.any() else Corners(*np.zeros((3, 0), dtype=int))


def dirichlet_rates(equation: Equation, t: float) -> Array:
    """Return the lesser of two slopes just before t, so that a jump counts for nothing."""
    if t == 0:
        return np.zeros(len(equation.boundary.fixed))
    values = [equation.boundary.dirichlet(t * (1 - k * NUDGE)) for k in range(3)]
    slopes = -np.diff(values, axis=0) / (t * NUDGE)
    return slopes[np.abs(slopes).sum(axis=1).argmin()]
