"""The solution at one time."""

from collections.abc import Iterator, Mapping
from typing import Any

from msfem.arrays import Array
from msfem.projection.layout import BySpecies, Layout


class Frame(Mapping[str, Array]):
    """The solution at `time`. `frame["u"]` computes nodal values, in the order of `mesh.p`."""

    def __init__(self, layout: Layout, time: float, coefficients: Array, reaction: Any) -> None:
        self.layout, self.time, self.coefficients = layout, time, coefficients
        self.reaction = reaction
        self._values: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            self._values[name] = self.layout.values(name, self.time, self.coefficients)
        return self._values[name].copy()

    def __contains__(self, name: object) -> bool:
        return name in self.layout.parts

    def __iter__(self) -> Iterator[str]:
        return iter(self.layout.parts)

    def __len__(self) -> int:
        return len(self.layout.parts)

    def mass(self, name: str) -> float:
        """∫ capacity · u, from the coefficients alone."""
        return self.layout.mass(name, self.time, self.coefficients)

    def probe(self, points: Any) -> BySpecies[Array]:
        """The values of each species at points of shape `(dim, n)`."""
        located = self.layout.locator.locate_all(points)
        return BySpecies((name, located.interpolate(values)) for name, values in self.items())

    def flux(self, part: str) -> BySpecies[float]:
        """The amount per time of each species that leaves through a named part, with convection."""
        return self.layout.fluxes(part, self.time, self.coefficients, self.reaction)

    def darcy_velocity(self, name: str) -> Any:
        """−κ∇p of the species `name`, as the `velocity` of a species on the same mesh."""
        return self.layout.darcy_velocity(name, self.time, self.coefficients, self.reaction)
