"""The solution at one time."""

from collections.abc import Iterator, Mapping
from typing import Any

from msfem.arrays import Array
from msfem.reduction.reconstruction import BySpecies, Reconstruction
from msfem.results.fluxes.boundary_flux import outflow
from msfem.results.fluxes.budget import budget
from msfem.results.fluxes.flux_reconstruction import darcy_velocity
from msfem.results.fluxes.instant import Instant, Rates
from msfem.results.inputs import Inputs


class Frame(Mapping[str, Array]):
    """The solution at `time`. `frame["u"]` computes nodal values, in the order of `mesh.p`.

    Examples:
        >>> walls = {"left": msfem.Dirichlet(2.0), "right": msfem.Dirichlet(0.0)}
        >>> problem = msfem.Problem(msfem.box((4, 4)), [msfem.Species("u", boundary=walls)])
        >>> frame = msfem.steady(problem).at(0.0)
        >>> frame["u"].shape, round(frame.mass("u"), 6), round(frame.flux("right")["u"], 6)
        ((25,), 1.0, 2.0)
    """

    def __init__(
        self,
        layout: Reconstruction,
        time: float,
        coefficients: Array,
        reaction: Any,
        inputs: Inputs | None = None,
    ) -> None:
        self.layout, self.time, self.coefficients = layout, time, coefficients
        self.reaction, self._inputs = reaction, inputs or Inputs(layout, reaction)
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
        """Return ∫ capacity · u, from the coefficients alone; or the integral of a `storage`."""
        if self.layout.grids[name].equation.species.storage is not None:
            amount = self._inputs.laws(name, self.time, self.coefficients).amount
            assert amount is not None
            return float(amount.sum())
        return self.layout.mass(name, self.time, self.coefficients)

    def probe(self, points: Any) -> BySpecies[Array]:
        """Return the values of each species at points of shape `(dim, n)`."""
        located = self.layout.locator.locate_all(points)
        return BySpecies((name, located.interpolate(values)) for name, values in self.items())

    def flux(self, part: str) -> BySpecies[float]:
        """Return the amount per time that leaves through a named part, convection included."""
        instants = self._instants().items()
        return BySpecies((name, outflow(self.layout, name, part, now)) for name, now in instants)

    def budget(self) -> BySpecies[dict[str, float]]:
        """Return the terms of each species' balance, as `Solution.budget` describes them."""
        instants = self._instants().items()
        return BySpecies((name, budget(self.layout, name, now)) for name, now in instants)

    def darcy_velocity(self, name: str) -> Any:
        """Return −κ∇p of the species `name`, as the `velocity` of a species on the same mesh."""
        return darcy_velocity(self.layout, name, self._instants()[name])

    def _instants(self) -> BySpecies[Instant]:
        t, v = self.time, self.layout.expand(self.coefficients)
        nodal, one_sided = self._inputs.rates(t, v)
        found = BySpecies[Instant]()
        for s, (name, offset) in enumerate(self.layout.offsets.items()):
            rates = Rates(nodal[s], None if one_sided is None else one_sided[s])
            given = self._inputs.loads(name, t), self._inputs.motion(name, t)
            found[name] = self._inputs.laws(name, t, self.coefficients).within(
                Instant(t, v[s], offset, rates, *given)
            )
        return found


def coefficients_of(frame: Frame, name: str) -> tuple[Array, Array | None]:
    """Return the diffusion and the velocity of one species at a frame's time."""
    inputs, t = frame._inputs, frame.time
    diffusion, velocity = inputs.motion(name, t).coefficients(frame.layout.grids[name])
    of_law = inputs.laws(name, t, frame.coefficients).diffusion
    return diffusion if of_law is None else of_law, velocity
