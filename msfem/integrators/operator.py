"""One species' matrices, and their factorisations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Solve, Sparse
from msfem.integrators.panels import product
from msfem.lazy import TravelsLight, lazy
from msfem.local_solvers.base import LocalSolver

_FACTORISATIONS_KEPT = 6


@dataclass(eq=False)
class Operator(TravelsLight):
    """M and A, with the latest few factorisations of M + γA.

    Attributes:
        ridge: For a basis that may be dependent: the relative amount that has been added to the
            diagonal of M, and that is added to that of A where it is factorised.
    """

    mass: Sparse
    stiffness: Sparse
    solver: LocalSolver
    ridge: float = 0.0

    @lazy
    def shifted(self) -> Callable[[float], Solve]:
        """From γ to the solver of M + γA."""
        factorize = partial(_factorize, self.mass, self.stiffness, self.solver, self.ridge)
        return lru_cache(_FACTORISATIONS_KEPT)(factorize)

    @lazy
    def apply_mass(self) -> Callable[[Array], Array]:
        """From c to M c."""
        return product(self.mass)

    @lazy
    def apply_stiffness(self) -> Callable[[Array], Array]:
        """From c to A c."""
        return product(self.stiffness)

    def norm(self, c: Array) -> float:
        """√(cᵀMc), the L² norm of the function with coefficients c."""
        return float(np.sqrt(abs(c @ self.apply_mass(c))))


def _factorize(
    mass: Sparse, stiffness: Sparse, solver: LocalSolver, ridge: float, shift: float
) -> Solve:
    diagonal = sparse.diags_array(ridge * np.abs(stiffness.diagonal()))
    return solver.factorize(mass + shift * (stiffness + diagonal))
