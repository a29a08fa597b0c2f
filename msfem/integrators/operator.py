"""One species' matrices, and their factorisations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Solve, Sparse
from msfem.exceptions import SolverError
from msfem.integrators import rounding
from msfem.integrators.arnoldi import gmres
from msfem.integrators.panels import product
from msfem.lazy import TravelsLight, lazy
from msfem.local_solvers.base import LocalSolver

_FACTORISATIONS_KEPT = 6
# Ridges must outweigh rounding. They bias nearly dependent directions, and that of A does so
# in proportion to the contrast.
_MASS_RIDGE, _STIFFNESS_RIDGE = 1e-12, 1e-13
_REFINED = 1e-9


@dataclass(eq=False)
class Operator(TravelsLight):
    """M and A, with the latest few factorisations of M + γA.

    Attributes:
        dependent: Whether the basis may be dependent. The factorisations then get a ridge.
        constant: Given between closed walls, where the mass is then kept exactly.
        row_sums: The true A · 1 of a nodal basis, if products and solves are to respect it.
    """

    mass: Sparse
    stiffness: Sparse
    solver: LocalSolver
    dependent: bool = False
    constant: rounding.Constant | None = None
    row_sums: Array | None = None

    def plus(self, change: Sparse) -> "Operator":
        """The operator with A + `change`."""
        sums = None if self.row_sums is None else self.row_sums + change.sum(axis=1)
        return replace(self, stiffness=self.stiffness + change, row_sums=sums)

    def shifted(self, shift: float) -> Solve:
        """The solver of M + γA, for γ = `shift`."""
        if self.row_sums is not None and shift * self.rounding_rate > rounding.HARMLESS_ROUNDING:
            return self.iterated(shift, shift, _REFINED)
        return self._factorisation(shift)

    def iterated(self, shift: float, factorised: float, tolerance: float) -> Solve:
        """The solver of M + γA by GMRES, with the factorisation for the shift `factorised`."""
        near = self._factorisation(factorised)

        def apply(c: Array) -> Array:
            return near(self.apply_mass(c) + shift * self.apply_stiffness(c))

        def solve(load: Array) -> Array:
            x, converged = gmres(apply, self.apply_definite_mass, near(load), tolerance)
            if not converged:
                raise SolverError(
                    "rounding swamps the linear system; take more steps, or lower the contrast"
                )
            return x

        return solve

    @lazy
    def apply_mass(self) -> Callable[[Array], Array]:
        """From c to M c."""
        return product(self.mass)

    @lazy
    def apply_definite_mass(self) -> Callable[[Array], Array]:
        """From c to M c with its ridge. Without that, rounding can make cᵀMc negative."""
        apply, ridge = self.apply_mass, self.ridges[0]
        return (lambda c: apply(c) + ridge * c) if self.dependent else apply

    @lazy
    def apply_stiffness(self) -> Callable[[Array], Array]:
        """From c to A c."""
        if self.row_sums is None:
            apply = product(self.stiffness)
        else:
            apply = rounding.by_differences(self.stiffness, self.row_sums)
        return apply if self.constant is None else self.constant.product(apply)

    @lazy
    def ridges(self) -> tuple[Array, Array]:
        """What the factorisations add to the diagonals of M and A."""
        return (
            self.dependent * _MASS_RIDGE * self.mass.diagonal(),
            self.dependent * _STIFFNESS_RIDGE * np.abs(self.stiffness.diagonal()),
        )

    @lazy
    def rounding_rate(self) -> float:
        """The relative change per time that rounding in A can cause."""
        return rounding.rounding_rate(self.mass, self.stiffness)

    def norm(self, c: Array) -> float:
        """√(cᵀMc), the L² norm of the function with coefficients c."""
        return float(np.sqrt(abs(c @ self.apply_mass(c))))

    @lazy
    def _factorisation(self) -> Callable[[float], Solve]:
        # From a copy, since a reference cycle would hold the factors until a garbage collection.
        return lru_cache(_FACTORISATIONS_KEPT)(partial(Operator._factorize, replace(self)))

    def _factorize(self, shift: float) -> Solve:
        matrix = self.mass + shift * self.stiffness if shift else self.mass
        if self.dependent:
            matrix = matrix + sparse.diags_array(self.ridges[0] + shift * self.ridges[1])
        solve = self.solver.factorize(matrix)
        return solve if self.constant is None else self.constant.solver(solve)
