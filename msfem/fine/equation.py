"""One species' equation, evaluated on the fine mesh."""

import copy
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np

from msfem.arrays import Array
from msfem.fine.mesh import FineMesh
from msfem.fine.modes import amplitudes, extend_modes
from msfem.fine.tensors import diagonal, widened
from msfem.fine.walls import Walls
from msfem.lazy import lazy
from msfem.problem.problem import Species

_PECLET_LIMIT = 3.0
_STAND_IN = 1e-4  # of the least diffusion, for one that is zero


class Equation:
    """The data of one species at t = 0, as `(components, cells, points)` arrays.

    Attributes:
        dirichlet_modes: `(fixed nodes, k)`; they span the Dirichlet data at all times scanned.
        flux_modes: `(facets · points, k)`; likewise for the boundary flux.
    """

    def __init__(self, fine: FineMesh, species: Species) -> None:
        self.fine, self.species, self.name = fine, species, species.name
        read, label = partial(fine.evaluate, required=True), species.label
        self.diffusion = read(species.diffusion, label("diffusion"), sign="non-negative")
        self.capacity = read(species.capacity, label("capacity"), sign="positive")
        self.source = self.source_at(0.0)
        if self.velocity is not None:
            self.check_peclet(self.velocity)
        self._lay_walls()

    @lazy
    def velocity(self) -> Array | None:
        """The velocity at t = 0."""
        return None if self.species.velocity is None else self.velocity_at(0.0)

    def forget_velocity(self) -> None:
        """Free the largest array, once coarse cells have their parts of it."""
        vars(self).pop("velocity", None)

    def source_at(self, t: float) -> Array:
        """The source on all cells."""
        return self.fine.evaluate(self.species.source, self.species.label("source"), t=t)

    def velocity_at(self, t: float, cells: Array | None = None) -> Array:
        """The velocity on some or all cells."""
        name = self.species.label("velocity")
        return self.fine.evaluate(self.species.velocity, name, t=t, cells=cells, vector=True)

    def boundary_data(self, t: float, level: float) -> tuple[Array, Array]:
        """The Dirichlet values and the boundary flux that u − level has."""
        walls = self.walls
        return walls.dirichlet(t) - level, walls.flux(t, level)

    def scanned(self, times: Sequence[float] | Array, level: float) -> "Equation":
        """An equation whose modes cover `boundary_data` at `times`; this one if they do."""
        dirichlet, flux = self.dirichlet_modes, self.flux_modes
        for t in times if self.walls.data_vary else [0.0]:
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
        other.source = other.source_at(0.0)
        if new_walls:
            other._lay_walls()
        return other

    def mobile(self) -> "Equation":
        """One with a little diffusion where this has none, so that A alone can be inverted."""
        along = diagonal(self.diffusion)
        if along.all():
            return self
        least = _STAND_IN * along[along > 0].min() if along.any() else 0.0
        if self.species.velocity is not None:
            least = max(least, np.abs(self.velocity_at(0.0)).max() * self.fine.widths.max() / 2)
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
        leaks = len(self.walls.fixed) or self.exchange.any() or self.walls.exchange_varies
        return self.species.velocity is None and not leaks

    def check_peclet(self, velocity: Array) -> bool:
        """Warn, and return True, if the fine mesh is too coarse for `velocity`."""
        # One quadrature point per cell is enough for a warning.
        speed, diffusion = np.abs(velocity[:, :, 0]), 2 * diagonal(self.diffusion)[:, :, 0]
        with np.errstate(divide="ignore"):
            peak = (speed / np.where(speed > 0, diffusion, 1.0) * self.fine.widths).max()
        if peak > _PECLET_LIMIT:
            refine = f"Refine the mesh {peak:.0f} times along the flow, or raise"
            warnings.warn(
                f"the cell Péclet number |β|h/(2κ) of species {self.name!r} reaches {peak:.3g}: "
                "convection dominates on the fine mesh, so the solution may oscillate. "
                f"{refine if peak < 100 else 'Raise'} the diffusion",
                stacklevel=2,
            )
        return bool(peak > _PECLET_LIMIT)

    def _lay_walls(self) -> None:
        immobile = self.species.velocity is None and not self.diffusion.any()
        self.walls = walls = Walls(self.fine, self.species, immobile)
        self.exchange = walls.exchange(0.0)
        self.dirichlet_modes = extend_modes(np.zeros((len(walls.fixed), 0)), [walls.dirichlet(0.0)])
        self.flux_modes = extend_modes(np.zeros((self.exchange.size, 0)), [walls.flux(0.0)])
