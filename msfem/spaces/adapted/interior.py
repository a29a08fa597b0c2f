"""L = A + σM in one coarse cell."""

from dataclasses import dataclass

import numpy as np

from msfem.arrays import Array, Sparse, added
from msfem.lazy import TravelsLight, lazy
from msfem.local_solvers.columns import multiply
from msfem.local_solvers.multifrontal import Factors
from msfem.patches.cell import CoarseCell
from msfem.patches.elimination import harmonic
from msfem.spaces.adapted.classes import rim_of


@dataclass(eq=False)
class Interior(TravelsLight):
    """A cell's matrices, and their factors from the first use until `forget`."""

    cell: CoarseCell
    shift: float

    @lazy
    def rim(self) -> Array:
        """Whether each node is shared or fixed."""
        return rim_of(self.cell)

    @lazy
    def _mass(self) -> tuple[Sparse, float]:
        """σM as a matrix and a factor."""
        matrix, factor = self.cell.scaled_mass()
        return matrix, self.shift * factor

    def weighted(self, fields: Array) -> Array:
        """σM times fields `(nodes, k)`."""
        return multiply(self._mass[0], fields, factor=self._mass[1])

    @lazy
    def masses(self) -> Array:
        """The row sums of σM."""
        return self.weighted(np.ones((len(self.cell), 1)))[:, 0]

    @lazy
    def matrix(self) -> Sparse:
        """L."""
        return added(self.cell.stiffness(), *self._mass)

    @lazy
    def factors(self) -> Factors:
        """L with all but the rim eliminated."""
        return Factors(self.matrix, self.cell.region.points, self.rim)

    def extend(self, values: Array) -> Array:
        """The L-harmonic fields `(nodes, k)` with these values on the rim."""
        if "factors" in vars(self):
            return self.factors.extend(values)
        return harmonic(self.matrix, self.rim, values, self.cell.region.points)  # a third the work

    def forget(self) -> None:
        """Free the matrices and factors."""
        for name in ("_mass", "masses", "matrix", "factors"):
            vars(self).pop(name, None)
