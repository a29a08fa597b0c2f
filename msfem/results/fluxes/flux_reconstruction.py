"""Conservative flux reconstruction: −κ∇p, corrected until it balances at every fine node."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from msfem.arrays import Array, Solve, Sparse, sum_blocks
from msfem.exceptions import InputError, SolverError, warn
from msfem.fem.boundary_conditions import NATURAL
from msfem.fem.edges import edges
from msfem.fem.tensors import applied
from msfem.lazy import lazy
from msfem.linalg.automatic import BySize
from msfem.linalg.hints import hinted
from msfem.multiscale.basis import Basis
from msfem.multiscale.grid import CoarseGrid
from msfem.problem.boundary import Dirichlet, Periodic
from msfem.problem.flow import DarcyVelocity
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.reconstruction import Reconstruction
from msfem.results.fluxes.instant import Instant

# Shares of the through-flow: the imbalance to aim for, that to accept, and a storage to neglect.
_AIM, _ACCEPTED, _STORED = 1e-12, 1e-8, 1e-3
_MOST_CORRECTIONS = 8


def darcy_velocity(layout: Reconstruction, name: str, now: Instant) -> DarcyVelocity:
    """Return the flow that one species drives as a pressure."""
    flow = FluxReconstruction(layout.grids[name], now)
    if not layout.is_steady:
        flow.allow_for_storage(layout.bases[name])
    return flow.balanced()


class FluxReconstruction:
    """The water that one frame of a pressure moves. Its reaction acts as a source."""

    def __init__(self, grid: CoarseGrid, now: Instant) -> None:
        equation, self._grid, self._t, self._given = grid.equation, grid, now.t, now.loads
        if equation.species.velocity is not None:
            raise InputError(f"species {equation.name!r} has a velocity, so it is no pressure")
        if equation.has_form:
            raise InputError(
                f"the {equation.species.label('form')} is more than a symmetric diffusion, so "
                "−κ∇p is not its flow. State a leakage as a reaction, which then acts as a source"
            )
        self._equation, self._walls, self._whole = (
            equation,
            equation.boundary,
            equation.fine.region(),
        )
        self._diffusion = now.motion.coefficients(grid)[0]
        given, made, size = now.loads, now.rates.nodal, len(now.v)
        self._robin = self._walls.surface.mass(given.exchange, size)
        self._inflow = self._walls.surface.load(given.flux, size)
        self._v, self._velocity = now.v.copy(), self._velocity_of(now.v)
        self._fluxes, mass = self._whole.fluxes(self._velocity), self._whole.unit_mass
        self._sources = grid.spread_load(given.source) + given.of_wells(equation) + mass @ made
        self._injected = mass @ np.maximum(made, 0)
        self._injected += self._whole.load(np.maximum(given.density(equation), 0))
        if equation.wells and given.wells is not None:
            self._injected += equation.wells.injected(given.wells)

    def allow_for_storage(self, basis: Basis) -> None:
        """Keep what a changing pressure stores out of the balance, and warn of it."""
        speed = Galerkin.of(self._grid, basis).field(self._rest())
        stored = self._whole.mass(self._equation.capacity) @ speed
        if np.abs(stored).sum() > _STORED * self._through() + self._rounding():
            self._sources = self._sources - stored
            warn(
                f"the pressure {self._equation.name!r} still changes at t = {self._t:g}, so the "
                "water that it stores or releases changes the mass of what the flow carries. "
                "For a flow that balances, take the pressure from msfem.steady"
            )

    def balanced(self) -> DarcyVelocity:
        """Return the flow. Corrections add to the velocity, as p may be too coarse for them."""
        for _ in range(_MOST_CORRECTIONS):
            if np.abs(imbalance := self._imbalance()).max() <= _AIM * self._through():
                break
            change = np.zeros(len(imbalance))
            change[self._free] = self._solve(imbalance[self._free])
            change = change[self._walls.master]
            self._v, self._velocity = self._v + change, self._velocity + self._velocity_of(change)
            self._fluxes = self._whole.fluxes(self._velocity)
        if not np.abs(self._imbalance()).max() <= _ACCEPTED * self._through() + self._rounding():
            raise SolverError("the flow cannot be balanced to 1e-8; lower the contrast")
        facets, outflow, drained = self._outflow()
        mesh, dilution = self._equation.fine.mesh, self._injected.copy()
        # Points, and facets within the domain, are wells too.
        dilution += np.maximum(-drained, 0)
        entering = np.where(mesh.f2t[1, facets] >= 0, np.maximum(-outflow, 0), 0.0)
        np.add.at(dilution, mesh.facets[:, facets], entering)
        at_points = np.maximum(drained, 0) if len(self._walls.points) else None
        return DarcyVelocity(
            mesh, self._velocity, self._fluxes, dilution, facets, outflow + entering, at_points
        )

    def _velocity_of(self, v: Array) -> Array:
        return -applied(self._diffusion, self._whole.gradient(v))

    def _rest(self) -> Array:
        """Return what each node gets, less what it passes on along the edges."""
        first, second = self._whole.connectivity[edges(self._whole.element)].reshape(2, -1)
        sent, got = (np.bincount(at, self._fluxes.ravel(), len(self._v)) for at in (first, second))
        return self._sources + (self._inflow - self._robin @ self._v) + got - sent

    def _imbalance(self) -> Array:
        """Return `_rest` at the unknown nodes, less the net gain that a closed piece stores."""
        walls, (piece, is_closed) = self._walls, self._pieces
        rest, capacity = (
            np.bincount(walls.master, each, len(piece))
            for each in (self._rest(), self._grid.nodal_capacity)
        )
        gains = np.divide(
            np.bincount(piece, rest),
            np.bincount(piece, capacity),
            where=is_closed,
            out=np.zeros(len(is_closed)),
        )
        return np.where(walls.is_unknown, rest - gains[piece] * capacity, 0.0)

    def _through(self) -> float:
        """Return the water per time that enters the domain."""
        entering = (np.maximum(-each, 0).sum() for each in self._outflow()[1:])
        return float(self._injected.sum() + sum(entering))

    def _rounding(self) -> float:
        """Return the flux that rounding leaves in water at rest."""
        return 1e-14 * np.abs(self._v).max() * float(np.median(self._matrix.diagonal()))

    def _outflow(self) -> tuple[Array, Array, Array]:
        """Return the facets with a condition, the outflow at their corners, and that at points."""
        walls, fine, size = self._walls, self._equation.fine, len(self._v)
        surface, given, rest = walls.surface, self._given, self._rest()
        parts = [surface.exchanged(given.exchange, self._v) - surface.shares(given.flux)]
        drained = np.zeros(size)
        drained[walls.points], rest[walls.points] = rest[walls.points], 0.0
        for kind in (Dirichlet, Periodic):  # a node's rest leaves through these, by area
            own = fine.surface(walls.facets(kind))
            parts.append(own.shares(np.ones(1)))
            parts[-1] *= rest[own.nodes] / own.load(np.ones_like(own.ds), size)[own.nodes]
            rest[own.nodes] = 0.0
        facets = [walls.facets(*NATURAL), walls.facets(Dirichlet), walls.facets(Periodic)]
        return np.concatenate(facets), np.hstack(parts), drained

    @lazy
    def _matrix(self) -> Sparse:
        fine_matrix = self._whole.stiffness(self._diffusion) + self._robin
        return sum_blocks([fine_matrix], [self._walls.master], len(self._v))

    @lazy
    def _pieces(self) -> tuple[Array, Array]:
        """The piece of each node, and whether each piece is without a wall that holds p."""
        walls, (count, piece) = self._walls, connected_components(self._matrix != 0)
        held = np.append(walls.fixed, np.flatnonzero(self._robin.diagonal()))
        return piece[walls.master], np.isin(
            np.arange(count), np.setdiff1d(piece[walls.master], piece[walls.master[held]])
        )

    @lazy
    def _free(self) -> Array:
        """The nodes to correct: the unknown ones, but for one in each closed piece."""
        (piece, is_closed), free = self._pieces, self._walls.is_unknown
        numbers, first = np.unique(piece, return_index=True)
        free[self._walls.master[first[is_closed[numbers]]]] = False
        return free

    @lazy
    def _solve(self) -> Solve:
        def preconditioning_matrix() -> Sparse:
            matrix = self._whole.link_stiffness(self._diffusion) + self._robin
            return sum_blocks([matrix], [self._walls.master], len(free))[free][:, free]

        free = self._free
        matrix = hinted(
            self._matrix[free][:, free], self._whole.points[:, free], preconditioning_matrix
        )
        return BySize().factorize(matrix)
