"""L = A + σM in one coarse cell."""

from dataclasses import dataclass

import numpy as np

from msfem.arrays import Array, Sparse
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.linalg.columns import multiply
from msfem.linalg.hints import hinted
from msfem.linalg.solver import Condensation, LocalSolver
from msfem.multiscale.adapted.entities import interface_of
from msfem.multiscale.cell import CoarseCell
from msfem.multiscale.harmonic import harmonic


@dataclass(eq=False)
class Interior(DropsCachesWhenPickled):
    """A cell's matrices, and their factors from the first use until `forget`."""

    cell: CoarseCell
    shift: float
    solver: LocalSolver

    @lazy
    def interface(self) -> Array:
        """Whether each node is shared or fixed."""
        return interface_of(self.cell)

    @lazy
    def _mass(self) -> tuple[Sparse, float]:
        """σM as a matrix and a factor."""
        matrix, factor = self.cell.scaled_mass()
        return matrix, self.shift * factor

    def weighted(self, fields: Array) -> Array:
        """Return σM times fields `(nodes, k)`."""
        return multiply(self._mass[0], fields, factor=self._mass[1])

    @lazy
    def masses(self) -> Array:
        """The row sums of σM."""
        return self.weighted(np.ones((len(self.cell), 1)))[:, 0]

    @lazy
    def matrix(self) -> Sparse:
        """The matrix L."""
        mass, factor = self._mass
        # A sum keeps room for the entries of both terms; its copy takes half of that.
        return (self.cell.stiffness() + factor * mass).copy()

    @lazy
    def factors(self) -> Condensation:
        """The static condensation of L on the interface."""
        return self.solver.eliminate(hinted(self.matrix, self.cell.region.points), self.interface)

    def extend(self, values: Array) -> Array:
        """Return the L-harmonic fields `(nodes, k)` with these values on the interface."""
        if "factors" in vars(self):
            return self.factors.extend(values)
        return harmonic(self.matrix, self.interface, values, self.cell.region.points, self.solver)

    def forget(self) -> None:
        """Free the matrices and factors."""
        for name in ("_mass", "masses", "matrix", "factors"):
            vars(self).pop(name, None)
