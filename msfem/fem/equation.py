"""One species' equation, evaluated on the fine mesh."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import warn
from msfem.fem.boundary_conditions import BoundaryConditions
from msfem.fem.forms import SplitForm, read_form, total_diffusion
from msfem.fem.mesh import FineMesh
from msfem.fem.modes import amplitudes, extend_modes
from msfem.fem.normal_flow import NormalFlow
from msfem.fem.tensors import diagonal, dispersed, widened
from msfem.fem.terms import CellTerm, Term, boundary_terms, transport_terms
from msfem.fem.wells import Wells
from msfem.lazy import lazy
from msfem.problem.coefficients import Sum, depends_on_time, leaves, series_in
from msfem.problem.flow import DarcyVelocity, Dispersion
from msfem.problem.nonlinear import Nonlinear, scale_of
from msfem.problem.problem import Species
from msfem.problem.series import Series
from msfem.problem.sources import spread_and_wells

_LEAST_DIFFUSION = 1e-4  # of the least positive one; `mobile` puts it where there is none
_TANGENTIAL = 1e-3  # of the mean speed; a curved wall's facets let about that much through


class Equation:
    """M u′ + A u = loads for one species, with its data at t = 0 as `(components, cells, points)`.

    A is the sum of `cell_terms` and `boundary_terms`. A `Nonlinear` diffusion or storage enters by
    its scale alone, and a `Nonlinear` wall is closed: `Laws` has the rest.

    Attributes:
        diffusion: The species' own, plus the symmetric part of its form between ∇u and ∇v.
        forms: The rest of its form as one term, or none.
        source: The part of the source that is a density.
        wells: The point sources, if there are any.
        dilution: The clean water per time that enters each node, if any does.
        exchange: `BoundaryConditions.exchange` at t = 0.
        dirichlet_modes: `(fixed nodes, k)`; they span the Dirichlet data at all times scanned.
        flux_modes: `(facets · points, k)`; likewise for the boundary flux.
        is_doubted: Whether `warn_of_mesh` has warned for t = 0.
    """

    def __init__(self, fine: FineMesh, species: Species) -> None:
        self.fine, self.species, self.name = fine, species, species.name
        for argument in ("diffusion", "velocity", "capacity", "storage"):
            fine.warn_of_transposed(getattr(species, argument), species.label(argument))
        form = SplitForm()
        if species.form is not None:
            form = read_form(fine, species.form, species.label("form"))
        self._form_diffusion, self.forms = form.diffusion, (form.rest,) if form.rest else ()
        self.diffusion = self._diffusion_with(self.velocity)
        stores = "capacity" if species.storage is None else "storage"
        self.capacity = fine.evaluate(
            scale_of(getattr(species, stores)),
            species.label(stores),
            sign="positive",
            required=True,
        )
        dilutes = isinstance(species.velocity, DarcyVelocity) and species.velocity.dilution.any()
        self.dilution: Array | None = species.velocity.dilution if dilutes else None
        self._speeds = (0.0, 0.0) if self.velocity is None else _mean_and_peak(self.velocity)
        self._read_source()
        self._read_boundary()
        # The scale of a law says nothing of the Péclet number, so a run looks at that.
        is_known = not isinstance(species.diffusion, Nonlinear)
        self.is_doubted = is_known and self.warn_of_mesh(self.diffusion, self.velocity)

    def cell_terms(self, diffusion: Array, velocity: Array | None) -> list[CellTerm]:
        """Return the terms that are integrals over cells, from `coefficients_at` some time."""
        on_edges = self.edge_coefficient(diffusion, velocity)
        return [*transport_terms(diffusion, velocity, on_edges), *self.forms]

    def boundary_terms(self, t: float) -> list[Term]:
        """Return the other terms at time t: the exchange on the boundary, and the dilution."""
        exchange = self.boundary.exchange(t) if t else self.exchange
        return boundary_terms(self.boundary.surface, exchange, self.dilution)

    def edge_coefficient(self, diffusion: Array, velocity: Array | None) -> Array | None:
        """Return the edge conductances and fluxes, if the scheme convects along the edges."""
        return self.fine.scheme.edge_coefficient(self, diffusion, velocity)

    @property
    def has_form(self) -> bool:
        """Whether the species' form adds more to A than `diffusion` holds."""
        return bool(self.forms)

    @lazy
    def velocity(self) -> Array | None:
        """The velocity at t = 0."""
        return None if self.species.velocity is None else self.velocity_at(0.0)

    @lazy
    def normal_flow(self) -> NormalFlow:
        """The velocity across the mesh's `flux_facets`."""
        return NormalFlow(self.fine, self.species, self.fine.flux_facets)

    def forget_velocity(self) -> None:
        """Free `velocity`, the largest array, once the coarse cells have their parts of it."""
        vars(self).pop("velocity", None)

    @property
    def operator_varies(self) -> bool:
        """Whether A depends on t."""
        return self.transport_varies or self.boundary.exchange_varies

    @property
    def transport_varies(self) -> bool:
        """Whether the diffusion or the velocity depends on t."""
        return depends_on_time((self.species.velocity, self.species.diffusion))

    @property
    def varies_in_time(self) -> bool:
        """Whether A, the source or the boundary data depend on t."""
        return bool(self.time_dependent_data())

    def time_dependent_data(self) -> list[str]:
        """Return the names of the species' arguments that depend on t."""
        varies = {
            "source": depends_on_time(self.species.source),
            "velocity": depends_on_time(self.species.velocity),
            "diffusion": depends_on_time(self.species.diffusion),
            "boundary": self.boundary.depends_on_time,
        }
        return [name for name in varies if varies[name]]

    def series(self) -> list[tuple[str, Series]]:
        """Return each `Series` in the species' data, with the label of its argument."""
        species = self.species
        walls = tuple(v for each in species.conditions.values() for v in vars(each).values())
        data = {"source": species.source, "velocity": species.velocity, "boundary": walls}
        data["diffusion"] = species.diffusion
        return [(species.label(name), each) for name in data for each in series_in(data[name])]

    @property
    def diffusion_varies(self) -> bool:
        """Whether the diffusion changes in time, by itself or with the velocity."""
        given = self.species.diffusion
        return self.transport_varies if isinstance(given, Dispersion) else depends_on_time(given)

    @property
    def spread_source_varies(self) -> bool:
        """Whether the source must be integrated anew at each time."""
        return depends_on_time(self._spread)

    def source_at(self, t: float, cells: Array | None = None, x: Array | None = None) -> Array:
        """Return the spread source on some or all cells, at their quadrature points or at x."""
        return self.fine.evaluate(self._spread, self.species.label("source"), t=t, cells=cells, x=x)

    def velocity_at(self, t: float, cells: Array | None = None, x: Array | None = None) -> Array:
        """Return the velocity on some or all cells, at their quadrature points or at x."""
        name = self.species.label("velocity")
        return self.fine.evaluate(self.species.velocity, name, t=t, cells=cells, x=x, vector=True)

    def diffusion_at(self, t: float, cells: Array | None = None, x: Array | None = None) -> Array:
        """Return the species' own diffusion at rest, on some or all cells; a law's `scale`."""
        given, name = self.species.diffusion, self.species.label("diffusion")
        is_whole = not isinstance(given, Dispersion)
        own = scale_of(given) if is_whole else given.molecular
        where: dict[str, Any] = {"t": t, "cells": cells, "x": x}
        return self.fine.evaluate(own, name, sign="non-negative", required=is_whole, **where)

    def coefficients_at(self, t: float) -> tuple[Array, Array | None]:
        """Return the diffusion and the velocity at time t."""
        velocity = self.velocity_at(t) if depends_on_time(self.species.velocity) else self.velocity
        varies = self.diffusion_varies
        return self._diffusion_with(velocity, t) if varies else self.diffusion, velocity

    def boundary_data(self, t: float, offset: float) -> tuple[Array, Array]:
        """Return the Dirichlet values and the boundary flux of u − offset."""
        return self.boundary.dirichlet(t) - offset, self.boundary.flux(t, offset)

    def form_arrays(self) -> list[Array]:
        """Return all coefficients of the species' form, for a hash; none if it has no form."""
        if self.species.form is None:
            return []
        diffusion = np.zeros(1) if self._form_diffusion is None else self._form_diffusion
        return [diffusion, *(a for f in self.forms for a in (f.coefficient, f.test, f.trial))]

    def scanned(self, times: Sequence[float] | Array, offset: float) -> "Equation":
        """Return an equation whose modes cover `boundary_data` at `times`; this one if they do."""
        dirichlet, flux = self.dirichlet_modes, self.flux_modes
        for t in times if self.boundary.data_vary else [0.0]:
            data = self.boundary_data(t, offset)
            dirichlet, flux = extend_modes(dirichlet, data[:1]), extend_modes(flux, data[1:])
        same = dirichlet is self.dirichlet_modes and flux is self.flux_modes
        return self if same else self.with_modes(dirichlet, flux)

    def with_modes(self, dirichlet: Array, flux: Array) -> "Equation":
        """Return the same equation with other modes."""
        other = copy.copy(self)
        other.dirichlet_modes, other.flux_modes = dirichlet, flux
        return other

    def with_data(self, species: Species, new_walls: bool) -> "Equation":
        """Return the equation of a species that differs in its source or its boundary data."""
        other = copy.copy(self)
        other.species = species
        other._read_source()
        if new_walls:
            other._read_boundary()
        return other

    def shares_operator(self, other: "Equation") -> bool:
        """Return whether both are copies of one equation, as `with_data` and `mobile` make them."""
        return self.capacity is other.capacity

    def linear_part(self, slope: float) -> "Equation":
        """Return the equation without a `Nonlinear` diffusion, and with `slope` · capacity."""
        other = copy.copy(self)
        other.capacity = self.capacity * slope
        if isinstance(self.species.diffusion, Nonlinear):
            other.species = replace(self.species, diffusion=0.0)
            other.diffusion = other._diffusion_with(None)
        return other

    def mobile(self) -> "Equation":
        """Return an equation with a little diffusion where this has none, so that A is regular."""
        along = diagonal(self.diffusion)
        if along.all():
            return self
        least = _LEAST_DIFFUSION * along[along > 0].min() if along.any() else 0.0
        speeds = [np.abs(form.velocity(self.fine.dim)).max() for form in self.forms]
        # This keeps the cell Péclet number below 1.
        least = max(least, (self._speeds[1] + sum(speeds)) * self.fine.widths.max() / 2)
        other = copy.copy(self)
        other.diffusion = self.diffusion + widened(
            (along == 0) * (least or 1.0), len(self.diffusion)
        )
        return other

    def boundary_amplitudes(self, t: float, offset: float) -> tuple[Array, Array]:
        """Return `boundary_data` as amplitudes of the Dirichlet modes and of the flux modes."""
        name, (dirichlet, flux) = self.species.label("boundary"), self.boundary_data(t, offset)
        return (
            amplitudes(self.dirichlet_modes, dirichlet, name, t),
            amplitudes(self.flux_modes, flux, name, t),
        )

    @property
    def is_closed(self) -> bool:
        """Whether A 1 = 0 and 1ᵀA = 0: A neither moves a constant nor changes the mass."""
        leaks = len(self.boundary.fixed) or self.exchange.any() or self.boundary.exchange_varies
        only_gradients = all(form.test.all() and form.trial.all() for form in self.forms)
        return self.species.velocity is None and only_gradients and not leaks

    @property
    def ignores_offsets(self) -> bool:
        """Whether adding a constant to all values of u in the data only shifts the solution."""
        only_gradient = all(form.trial.all() for form in self.forms)
        return only_gradient and self.dilution is None and not self.boundary.holds_back

    def warn_of_mesh(self, diffusion: Array, velocity: Array | None) -> bool:
        """Warn, and return True, if the mesh and the scheme do not suit these coefficients."""
        return self.fine.scheme.warn_of_mesh(self, diffusion, velocity)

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

    def _diffusion_with(self, velocity: Array | None, t: float = 0.0) -> Array:
        """Return the diffusion, which a `Dispersion` makes from this velocity."""
        label, given = self.species.label, self.species.diffusion
        read = partial(self.fine.evaluate, name=label("diffusion"), sign="non-negative")
        own = self.diffusion_at(t)
        if isinstance(given, Dispersion):
            assert velocity is not None
            lengths = read(given.longitudinal, required=True), read(given.transverse)
            own = dispersed(*lengths, own, velocity)
        of_form = self._form_diffusion
        return own if of_form is None else total_diffusion(own, of_form, label("form"))

    def _read_source(self) -> None:
        label = self.species.label("source")
        self._spread, wells = spread_and_wells(self.species.source, self.fine.mesh)
        self.fine.warn_of_transposed(self._spread, label)
        self.wells = None if wells is None else Wells(self.fine, wells, label)
        self.source = self.source_at(0.0)

    def _read_boundary(self) -> None:
        couples = any(form.test.any() or form.trial.any() for form in self.forms)
        diffuses = self.diffusion.any() or self.diffusion_varies or couples
        immobile = self.species.velocity is None and not diffuses
        self.boundary = walls = BoundaryConditions(self.fine, self.species, immobile)
        self.exchange = walls.exchange(0.0)
        self.dirichlet_modes = extend_modes(np.zeros((len(walls.fixed), 0)), [walls.dirichlet(0.0)])
        shapes = [walls.flux(0.0), *walls.law_shapes()]
        self.flux_modes = extend_modes(np.zeros((self.exchange.size, 0)), shapes)


def _mean_and_peak(velocity: Array) -> tuple[float, float]:
    """Return the mean and the largest modulus of the components; the mean at one point per cell."""
    return float(np.abs(velocity[..., 0]).mean()), float(max(velocity.max(), -velocity.min()))
