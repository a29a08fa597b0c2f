"""From coefficients to fields."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from msfem.arguments import unknown_name
from msfem.arrays import Array, stacked
from msfem.fem.breaks import Breaks
from msfem.fem.laws import Laws
from msfem.fem.locator import Located
from msfem.fem.query import Query
from msfem.lazy import lazy
from msfem.multiscale.basis import Basis
from msfem.multiscale.grid import CoarseGrid
from msfem.reduction.reduced_model import ReducedModel

T = TypeVar("T")


class BySpecies(dict[str, T]):
    """A dict by species name, which answers a misspelt name with the valid ones."""

    def __missing__(self, name: str) -> T:
        raise unknown_name("species", name, self)


@dataclass(eq=False)
class Reconstruction:
    """The map from a run's vector of coefficients, lifts included, to the fields of all species.

    Attributes:
        contents: ∫ capacity φⱼ for each basis function and lift.
        offsets: The constants that the coefficients leave out.
        initial: The nodal values at t = 0, with the data at Dirichlet nodes.
        flux_cache: What results keep between fluxes; all runs on one reduced model share it.
        is_steady: Whether `initial` is a steady state, and the only frame.
        breaks: Those of the run. A frame at one has the data from just before it.
        laws: Those of the query.
    """

    grids: BySpecies[CoarseGrid]
    bases: BySpecies[Basis]
    contents: BySpecies[Array]
    offsets: BySpecies[float]
    initial: BySpecies[Array]
    flux_cache: dict[Any, Any]
    is_steady: bool = False
    breaks: Breaks = field(default_factory=Breaks)
    laws: Laws = field(default_factory=Laws)

    def __post_init__(self) -> None:
        ends = np.cumsum([0, *map(len, self.contents.values())])
        self.parts = BySpecies(zip(self.grids, map(slice, ends[:-1], ends[1:]), strict=True))
        self.partition = next(iter(self.grids.values())).partition
        self.fine = self.partition.fine
        self.locator = self.partition.locator
        self.dofs = sum(basis.size for basis in self.bases.values())

    @classmethod
    def of(cls, model: ReducedModel, query: Query, breaks: Breaks) -> "Reconstruction":
        """Return the reconstruction for a run on a reduced model."""
        names = [each.grid.equation.name for each in model.species]
        pairs = zip(model.species, query.initial, strict=True)
        columns: list[Any] = [
            [each.grid for each in model.species],
            [each.basis for each in model.species],
            [each.loads[:, 0] for each in model.species],
            query.offsets.tolist(),
            [each.grid.equation.boundary.imposed(u, 0.0) for each, u in pairs],
        ]
        tables: list[Any] = [BySpecies(zip(names, own, strict=True)) for own in columns]
        return cls(*tables, flux_cache=model.flux_cache, breaks=breaks, laws=query.laws)  # type: ignore[misc]

    @lazy
    def capacities(self) -> Array:
        """The mean capacity around each node, `(species, nodes)`."""
        grids, volumes = self.grids.values(), self.partition.volumes
        if all(grid.equation.capacity.size == 1 for grid in grids):
            constants = [grid.equation.capacity.ravel() for grid in grids]
            return np.broadcast_to(constants, (len(grids), len(volumes)))
        return np.array([grid.nodal_capacity for grid in grids]) / volumes

    def expand(self, coefficients: Array) -> Array:
        """Return the nodal values without the offsets, `(species, nodes)`."""
        return stacked([self._expand(name, coefficients) for name in self.parts])

    def values(self, name: str, t: float, coefficients: Array) -> Array:
        """Return the nodal values of one species."""
        if t == 0:  # their projection would overshoot beside a jump
            return self.initial[name]
        return self._expand(name, coefficients) + self.offsets[name]

    def mass(self, name: str, t: float, coefficients: Array) -> float:
        """Return ∫ capacity · u of one species."""
        grid, offset = self.grids[name], self.offsets[name]
        if t == 0:
            return float(grid.nodal_capacity @ self.initial[name])
        below = offset and offset * grid.total_capacity
        return float(self.contents[name] @ coefficients[self.parts[name]] + below)

    def expand_all(self, frames: Sequence[Array]) -> Array:
        """Return `expand` of several frames, `(frames, species, nodes)`, in one pass."""
        table = np.column_stack(frames)
        values = np.empty((len(frames), len(self.parts), self.fine.node_count))
        for s, (name, part) in enumerate(self.parts.items()):
            for region, block in zip(self.partition.regions, self.bases[name].blocks, strict=True):
                values[:, s, region.nodes] = (block.values @ table[part][block.columns]).T
        return values

    def _expand(self, name: str, coefficients: Array) -> Array:
        return self.bases[name].expand(self.grids[name], coefficients[self.parts[name]])


class Probes:
    """The values at some points, from coefficients alone. It serves any run on the same bases.

    Attributes:
        matrices: By species, from its coefficients to its values.
    """

    def __init__(self, layout: Reconstruction, located: Located) -> None:
        self._located, self._bases = located, list(layout.bases.values())
        self.matrices = [
            layout.bases[name].at(grid, located) for name, grid in layout.grids.items()
        ]

    def serves(self, layout: Reconstruction) -> bool:
        """Return whether a run has these bases."""
        return all(a is b for a, b in zip(self._bases, layout.bases.values(), strict=True))

    def values(self, layout: Reconstruction, t: float, coefficients: Array) -> Array:
        """Return u at time t, `(species, points)`."""
        if t == 0 and not layout.is_steady:
            return np.array([self._located.interpolate(u) for u in layout.initial.values()])
        given = zip(self.matrices, layout.parts.values(), layout.offsets.values(), strict=True)
        return np.array([matrix @ coefficients[part] + offset for matrix, part, offset in given])
