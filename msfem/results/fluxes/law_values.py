"""All that masses, fluxes and output need of one species' laws at one state."""

from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.fem.boundary_conditions import NATURAL
from msfem.fem.equation import Equation
from msfem.fem.laws import Laws
from msfem.results.fluxes.instant import NUDGE, Instant, dirichlet_rates


class LawValues(NamedTuple):
    """None stands for a law that the species does not have.

    Attributes:
        diffusion: The coefficient in each cell.
        flux: What enters through the walls, as `BoundaryConditions.flux` is shaped.
        amount: ∫ storage.
        storing: The amount per time that each Dirichlet node stores.
    """

    diffusion: Array | None = None
    flux: Array | None = None
    amount: Array | None = None
    storing: Array | None = None

    @classmethod
    def at(cls, laws: Laws, equation: Equation, s: int, u: Array, t: float) -> "LawValues":
        """Return those of species number s, at the nodal values u of all."""
        found, walls = cls(), equation.boundary
        if s in laws.diffusions:
            found = found._replace(diffusion=laws.diffusions[s].coefficient(u, t))
        if own := [each for each in laws.walls if each.number == s]:
            shares = np.zeros(walls.surface.nodes.shape)
            for each in own:
                shares[:, np.isin(walls.facets(*NATURAL), each.facets)] = -each.shares(
                    u[:, each.nodes], t
                )
            found = found._replace(flux=walls.surface.density(shares))
        if s in laws.storages:
            amounts, storing = laws.storages[s].vector(u, t), np.zeros(u.shape[1])
            if t and (walls.data_vary or laws.storages[s].law.varies):
                earlier = u.copy()
                earlier[s, walls.fixed] -= NUDGE * t * dirichlet_rates(equation, t)
                change = amounts - laws.storages[s].vector(earlier, t - NUDGE * t)
                storing[walls.fixed] = change[walls.fixed] / (NUDGE * t)
            found = found._replace(amount=amounts.sum(keepdims=True), storing=storing)
        return found

    def within(self, now: Instant) -> Instant:
        """Return an instant of the linear equation that has these values as its data."""
        if self.diffusion is not None:
            now = now._replace(motion=now.motion._replace(diffusion=self.diffusion))
        if self.flux is not None:
            now = now._replace(loads=now.loads._replace(flux=now.loads.flux + self.flux))
        return now._replace(storing=self.storing)
