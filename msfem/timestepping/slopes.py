"""The reaction at all fine nodes, linearised. States have shape `(species, nodes)`."""

from dataclasses import dataclass

import numpy as np

from msfem.arrays import Array, finite_or_zero
from msfem.lazy import lazy
from msfem.problem.reactions.base import Reaction, trial_rates
from msfem.reduction.reconstruction import Reconstruction


@dataclass(eq=False)
class Slopes:
    """R and ∂R/∂u at one state.

    Attributes:
        jacobian: `(species, species, nodes)`; None without a reaction.
        capacity: That of each node.
    """

    v: Array
    rates: Array
    jacobian: Array | None
    capacity: Array

    @classmethod
    def at(cls, v: Array, reaction: Reaction | None, layout: Reconstruction) -> "Slopes":
        """By forward differences; a slope is zero where R is undefined."""
        if reaction is None:
            return cls(v, np.zeros_like(v), None, np.ones((1, 1)))
        x, levels = layout.fine.mesh.p.copy(), np.abs(list(layout.offsets.values()))
        rates, columns = trial_rates(reaction, v, x, 0.0), []
        for s, own in enumerate(np.abs(v)):
            nudged = v.copy()
            nudged[s] += 1e-7 * (own + (1e-3 * max(own.max(), levels[s]) or 1e-3))
            columns.append((trial_rates(reaction, nudged, x, 0.0) - rates) / (nudged[s] - v[s]))
        jacobian = finite_or_zero(np.stack(columns, axis=1))
        return cls(v, rates, jacobian, layout.capacities)

    @lazy
    def speed(self) -> float:
        """A bound on the rates at which R changes u."""
        return 0.0 if self.jacobian is None else self.distance(0.0)

    @lazy
    def growth(self) -> float:
        """A bound on the rate at which it amplifies a change of u."""
        return 0.0 if self.jacobian is None else max(self._bound(self.jacobian, signed=True), 0.0)

    def distance(self, other: Array | float) -> float:
        """The `speed` of the difference from another Jacobian."""
        return self._bound(
            np.subtract(self.jacobian if self.jacobian is not None else 0.0, other), signed=False
        )

    def secant(self, other: "Slopes") -> float:
        """The mean speed on the way to another state, which sees a jump of R too."""
        change = np.abs(other.v - self.v).max()
        return (
            float(np.abs((other.rates - self.rates) / self.capacity).max() / change)
            if change
            else 0.0
        )

    def _bound(self, jacobian: Array, signed: bool) -> float:
        """Gershgorin's, in the units of the species that make each pair's coupling symmetric."""
        scaled = jacobian / self.capacity[:, None]
        own, pairs = np.einsum("ssn->sn", scaled), np.sqrt(np.abs(scaled * scaled.swapaxes(0, 1)))
        return float((pairs.sum(axis=1) + signed * (own - np.abs(own))).max())
