"""The right-hand sides p of the bubbles L w = p."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import binom

from msfem.arrays import Array
from msfem.lazy import lazy
from msfem.multiscale.cell import CoarseCell


@dataclass(frozen=True, eq=False)
class Bubbles:
    """Monomials up to `degree`, and the shapes that rough data give to the right-hand side.

    Attributes:
        degree: None for no bubbles.
        unit: The length along each axis that the monomials are scaled by.
        capacity: Whether to add capacity × each monomial, the shape of capacity ∂u/∂t.
        sources: How many shapes of the source to add: none, or all of `source_loads`.
    """

    degree: int | None
    unit: Array
    capacity: bool
    sources: int

    def loads(self, cell: CoarseCell) -> Array:
        """Return ∫ p φᵢ as `(nodes, k)`, with the monomials centred on the cell's lowest corner."""
        if self.degree is None:
            return np.zeros((len(cell), 0))
        x = (cell.region.points.T - cell.bounds[0]) / self.unit
        monomials = np.column_stack([(x**powers).prod(axis=1) for powers in self._powers])
        columns = [cell.region.unit_mass @ monomials]
        if self.capacity:
            columns.append(cell.mass() @ monomials)
        if self.sources:
            columns.append(cell.source_loads())
        return np.column_stack(columns)

    def recentre(self, offset: Array) -> Array:
        """Return W such that `loads @ W` has its monomials centred `offset` below the corner."""
        if self.degree is None:
            return np.zeros((0, 0))
        new, old = self._powers[None], self._powers[:, None]
        binomial = (binom(new, old) * (offset / self.unit) ** np.maximum(new - old, 0)).prod(axis=2)
        size = len(binomial)  # SciPy's block_diag would hold the GIL for longer
        result = np.eye(size * (1 + self.capacity) + self.sources)
        for start in range(0, size * (1 + self.capacity), size):
            result[start : start + size, start : start + size] = binomial
        return result

    @lazy
    def _powers(self) -> Array:
        degree = self.degree or 0
        every = product(range(degree + 1), repeat=len(self.unit))
        return np.array([powers for powers in every if sum(powers) <= degree])
