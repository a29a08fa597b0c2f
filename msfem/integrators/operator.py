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
# Ridges must outweigh rounding. They bias nearly dependent directions, and that of A does so
# in proportion to the contrast.
_MASS_RIDGE, _STIFFNESS_RIDGE = 1e-12, 1e-13


@dataclass(eq=False)
class Operator(TravelsLight):
    """M and A, with the latest few factorisations of M + γA.

    Attributes:
        dependent: Whether the basis may be dependent. The factorisations then get a ridge.
    """

    mass: Sparse
    stiffness: Sparse
    solver: LocalSolver
    dependent: bool = False

    @lazy
    def shifted(self) -> Callable[[float], Solve]:
        """From γ to the solver of M + γA."""
        factorize = partial(_factorize, self.mass, self.stiffness, self.solver, self.dependent)
        return lru_cache(_FACTORISATIONS_KEPT)(factorize)

    @lazy
    def apply_mass(self) -> Callable[[Array], Array]:
        """From c to M c."""
        return product(self.mass)

    @lazy
    def apply_definite_mass(self) -> Callable[[Array], Array]:
        """From c to M c with its ridge. Without that, rounding can make cᵀMc negative."""
        apply, ridge = self.apply_mass, _MASS_RIDGE * self.mass.diagonal()
        return (lambda c: apply(c) + ridge * c) if self.dependent else apply

    @lazy
    def apply_stiffness(self) -> Callable[[Array], Array]:
        """From c to A c."""
        return product(self.stiffness)

    def norm(self, c: Array) -> float:
        """√(cᵀMc), the L² norm of the function with coefficients c."""
        return float(np.sqrt(abs(c @ self.apply_mass(c))))


def _factorize(
    mass: Sparse, stiffness: Sparse, solver: LocalSolver, dependent: bool, shift: float
) -> Solve:
    matrix = mass + shift * stiffness if shift else mass
    if dependent:
        ridge = _MASS_RIDGE * mass.diagonal() + _STIFFNESS_RIDGE * shift * abs(stiffness.diagonal())
        matrix = matrix + sparse.diags_array(ridge)
    return solver.factorize(matrix)
