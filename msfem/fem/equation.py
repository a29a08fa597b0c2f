"""One species' equation, evaluated on the fine mesh."""

import copy
from collections.abc import Iterable, Sequence

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import warn
from msfem.fem.boundary_conditions import BoundaryConditions
from msfem.fem.mesh import FineMesh
from msfem.fem.modes import amplitudes, extend_modes
from msfem.fem.normal_flow import NormalFlow
from msfem.fem.tensors import diagonal, widened
from msfem.fem.transport import (
    Transport,
    diffusion_of,
    links_of,
    warn_of_lost_bounds,
    warn_of_peclet,
)
from msfem.fem.wells import Wells
from msfem.lazy import lazy
from msfem.problem.coefficients import Sum, depends_on_time, leaves
from msfem.problem.flow import DarcyVelocity, Dispersion
from msfem.problem.problem import Species
from msfem.problem.sources import spread_and_wells

_STAND_IN = 1e-4  # of the least diffusion, for one that is zero
_TANGENTIAL = 1e-3  # of the mean speed; a curved wall's facets let about that much through


class Equation:
    """The data of one species at t = 0, as `(components, cells, points)` arrays.

    Attributes:
        source: The part of the source that is a density.
        wells: Its point sources, if it has any.
        dilution: The clean water per time that enters each node, if any does. It adds to A.
        dirichlet_modes: `(fixed nodes, k)`; they span the Dirichlet data at all times scanned.
        flux_modes: `(facets · points, k)`; likewise for the boundary flux.
    """

    def __init__(self, fine: FineMesh, species: Species) -> None:
        self.fine, self.species, self.name = fine, species, species.name
        for argument in ("diffusion", "velocity", "capacity"):
            fine.warn_of_transposed(getattr(species, argument), species.label(argument))
        self.diffusion = diffusion_of(fine, species, self.velocity)
        self.capacity = fine.evaluate(
            species.capacity, species.label("capacity"), sign="positive", required=True
        )
        dilutes = isinstance(species.velocity, DarcyVelocity) and species.velocity.dilution.any()
        self.dilution: Array | None = species.velocity.dilution if dilutes else None
        self._speeds = (0.0, 0.0) if self.velocity is None else _mean_and_peak(self.velocity)
        self._lay_source()
        self._lay_walls()
        self.is_doubted = self.doubts(self.diffusion, self.velocity)

    @lazy
    def velocity(self) -> Array | None:
        """The velocity at t = 0."""
        return None if self.species.velocity is None else self.velocity_at(0.0)

    @lazy
    def named_flow(self) -> NormalFlow:
        """The velocity across the facets of the mesh's named parts."""
        return NormalFlow(self.fine, self.species, self.fine.named_facets)

    def forget_velocity(self) -> None:
        """Free the largest array, once coarse cells have their parts of it."""
        vars(self).pop("velocity", None)

    @property
    def operator_varies(self) -> bool:
        """Whether A depends on t."""
        return depends_on_time(self.species.velocity) or self.boundary.exchange_varies

    @property
    def varies_in_time(self) -> bool:
        """Whether A, the source or the boundary data depend on t."""
        return bool(self.time_dependent_data())

    def time_dependent_data(self) -> list[str]:
        """Return the names of the species' arguments that depend on t."""
        varies = {
            "source": depends_on_time(self.species.source),
            "velocity": depends_on_time(self.species.velocity),
            "boundary": self.boundary.depends_on_time,
        }
        return [name for name in varies if varies[name]]

    @property
    def diffusion_varies(self) -> bool:
        """Whether it follows a velocity that changes in time."""
        species = self.species
        return isinstance(species.diffusion, Dispersion) and depends_on_time(species.velocity)

    @property
    def spread_source_varies(self) -> bool:
        """Whether the source must be integrated anew at each time."""
        return depends_on_time(self._spread)

    def source_at(self, t: float, cells: Array | None = None, x: Array | None = None) -> Array:
        """The spread source on some or all cells, at their quadrature points or at x."""
        return self.fine.evaluate(self._spread, self.species.label("source"), t=t, cells=cells, x=x)

    def velocity_at(self, t: float, cells: Array | None = None, x: Array | None = None) -> Array:
        """The velocity, likewise."""
        name = self.species.label("velocity")
        return self.fine.evaluate(self.species.velocity, name, t=t, cells=cells, x=x, vector=True)

    def coefficients_at(self, t: float) -> tuple[Array, Array | None]:
        """The diffusion and the velocity."""
        if not (t and depends_on_time(self.species.velocity)):
            return self.diffusion, self.velocity
        velocity, varies = self.velocity_at(t), self.diffusion_varies
        return diffusion_of(
            self.fine, self.species, velocity
        ) if varies else self.diffusion, velocity

    def transport(self, t: float) -> Transport:
        """Those, and the links that they make."""
        given = self.coefficients_at(t)
        return Transport(*given, links_of(self.fine, self.species, *given))

    def boundary_data(self, t: float, level: float) -> tuple[Array, Array]:
        """The Dirichlet values and the boundary flux that u − level has."""
        walls = self.boundary
        return walls.dirichlet(t) - level, walls.flux(t, level)

    def scanned(self, times: Sequence[float] | Array, level: float) -> "Equation":
        """An equation whose modes cover `boundary_data` at `times`; this one if they do."""
        dirichlet, flux = self.dirichlet_modes, self.flux_modes
        for t in times if self.boundary.data_vary else [0.0]:
            data = self.boundary_data(t, level)
            dirichlet, flux = extend_modes(dirichlet, data[:1]), extend_modes(flux, data[1:])
        same = dirichlet is self.dirichlet_modes and flux is self.flux_modes
        return self if same else self.with_modes(dirichlet, flux)

    def with_modes(self, dirichlet: Array, flux: Array) -> "Equation":
        """The same equation with other modes."""
        other = copy.copy(self)
        other.dirichlet_modes, other.flux_modes = dirichlet, flux
        return other

    def with_data(self, species: Species, new_walls: bool) -> "Equation":
        """That of a species which differs only in its source, and perhaps its boundary data."""
        other = copy.copy(self)
        other.species = species
        other._lay_source()
        if new_walls:
            other._lay_walls()
        return other

    def mobile(self) -> "Equation":
        """One with a little diffusion where this has none, so that A alone can be inverted."""
        along = diagonal(self.diffusion)
        if along.all():
            return self
        least = _STAND_IN * along[along > 0].min() if along.any() else 0.0
        least = max(least, self._speeds[1] * self.fine.widths.max() / 2)
        other = copy.copy(self)
        other.diffusion = self.diffusion + widened(
            (along == 0) * (least or 1.0), len(self.diffusion)
        )
        return other

    def boundary_amplitudes(self, t: float, level: float) -> tuple[Array, Array]:
        """`boundary_data` as amplitudes of the Dirichlet modes and of the flux modes."""
        name, (dirichlet, flux) = self.species.label("boundary"), self.boundary_data(t, level)
        return (
            amplitudes(self.dirichlet_modes, dirichlet, name, t),
            amplitudes(self.flux_modes, flux, name, t),
        )

    @property
    def is_closed(self) -> bool:
        """Whether the operator neither moves a constant nor changes the mass."""
        leaks = len(self.boundary.fixed) or self.exchange.any() or self.boundary.exchange_varies
        return self.species.velocity is None and not leaks

    @property
    def ignores_offsets(self) -> bool:
        """Whether adding a constant to all values of u in the data only shifts the solution."""
        return self.dilution is None and not self.boundary.holds_back

    def doubts(self, diffusion: Array, velocity: Array | None) -> bool:
        """Warn, and return True, if the mesh does not suit these coefficients."""
        if self.fine.monotone:
            return warn_of_lost_bounds(self.fine, self.name, diffusion, self.boundary.fixed)
        return velocity is not None and warn_of_peclet(self.fine, self.name, diffusion, velocity)

    def warn_of_missed_source(self, times: Iterable[float]) -> None:
        """Warn if a source that may be nonzero somewhere is zero wherever the mesh reads it."""
        given = [each for each in leaves(self._spread) if not isinstance(each, Sum)]
        if self.source.any() or not any(callable(s) or np.any(s) for s in given):
            return
        if not any(self.source_at(t).any() for t in (times if self.spread_source_varies else ())):
            warn(
                f"the {self.species.label('source')} is zero at every point where the mesh reads "
                "it. If it is narrower than a fine cell, give it as msfem.PointSources"
            )

    def warn_of_inflow(self, times: Iterable[float]) -> None:
        """Warn if the flow enters through a part of the boundary that has no condition."""
        if self.species.velocity is None or not len(facets := self.boundary.unnamed_facets()):
            return
        flow = NormalFlow(self.fine, self.species, facets)
        ds = flow.surface.ds
        for t in times if depends_on_time(self.species.velocity) else [0.0]:
            outward = (flow.at(t) * ds).sum(axis=1) / ds.sum(axis=1)
            if -outward.min() > _TANGENTIAL * max(self._speeds[0], np.abs(outward).mean()):
                x = flow.surface.x[:, outward.argmin()].mean(axis=1)
                warn(
                    f"the flow carries species {self.name!r} into the domain through a part of the "
                    f"boundary that has no condition, as at x = {x.round(6).tolist()}. What enters "
                    "there has the value that u has there, which changes the mass. Give that part "
                    "Closed() if nothing may cross it, a Dirichlet value if it is an inlet, or "
                    "Neumann() if this is meant"
                )
                return

    def _lay_source(self) -> None:
        label = self.species.label("source")
        self._spread, wells = spread_and_wells(self.species.source, self.fine.mesh)
        self.fine.warn_of_transposed(self._spread, label)
        self.wells = None if wells is None else Wells(self.fine, wells, label)
        self.source = self.source_at(0.0)

    def _lay_walls(self) -> None:
        immobile = self.species.velocity is None and not self.diffusion.any()
        self.boundary = walls = BoundaryConditions(self.fine, self.species, immobile)
        self.exchange = walls.exchange(0.0)
        self.dirichlet_modes = extend_modes(np.zeros((len(walls.fixed), 0)), [walls.dirichlet(0.0)])
        self.flux_modes = extend_modes(np.zeros((self.exchange.size, 0)), [walls.flux(0.0)])


def _mean_and_peak(velocity: Array) -> tuple[float, float]:
    """The mean and the largest modulus of its components; the former at one point per cell."""
    return float(np.abs(velocity[..., 0]).mean()), float(max(velocity.max(), -velocity.min()))
