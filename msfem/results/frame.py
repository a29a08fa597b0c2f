"""The solution at one time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from msfem.arguments import unknown_name
from msfem.arrays import Array
from msfem.patches.grid import CoarseGrid
from msfem.results.probe import Locator
from msfem.spaces.basis import Basis

T = TypeVar("T")


class BySpecies(dict[str, T]):
    """A dict by species name, which answers a misspelt name with the valid ones."""

    def __missing__(self, name: str) -> T:
        raise unknown_name("species", name, self)


class Layout:
    """How a vector of coefficients, lifts included, stands for the fields of all species."""

    def __init__(
        self, grids: Sequence[CoarseGrid], bases: Sequence[Basis], contents: Sequence[Array]
    ) -> None:
        names = [grid.equation.name for grid in grids]
        ends = np.cumsum([0, *map(len, contents)])
        self.grids = BySpecies(zip(names, grids, strict=True))
        self.bases = BySpecies(zip(names, bases, strict=True))
        self.contents = BySpecies(zip(names, contents, strict=True))  # ∫ capacity φⱼ
        self.parts = BySpecies(zip(names, map(slice, ends[:-1], ends[1:]), strict=True))
        self.partition, self.fine = grids[0].partition, grids[0].equation.fine
        self.locator = Locator(self.fine)
        self.dofs = sum(basis.size for basis in bases)


class Frame(Mapping[str, Array]):
    """The solution at `time`. `frame["u"]` computes nodal values, in the order of `mesh.p`."""

    def __init__(self, layout: Layout, time: float, coefficients: Array, reaction: Any) -> None:
        self.layout, self.time, self.coefficients = layout, time, coefficients
        self.reaction = reaction
        self._values: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            layout = self.layout
            own = self.coefficients[layout.parts[name]]
            self._values[name] = layout.bases[name].expand(layout.grids[name], own)
        return self._values[name].copy()

    def __contains__(self, name: object) -> bool:
        return name in self.layout.parts

    def __iter__(self) -> Iterator[str]:
        return iter(self.layout.parts)

    def __len__(self) -> int:
        return len(self.layout.parts)

    def mass(self, name: str) -> float:
        """∫ capacity · u, from the coefficients alone."""
        return float(self.layout.contents[name] @ self.coefficients[self.layout.parts[name]])

    def probe(self, points: Any) -> BySpecies[Array]:
        """The values of each species at points of shape `(dim, n)`."""
        located = self.layout.locator.locate_all(points)
        return BySpecies((name, located.interpolate(values)) for name, values in self.items())
