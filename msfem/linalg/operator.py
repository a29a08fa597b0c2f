"""One species' matrices, and their factorisations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Solve, Sparse
from msfem.exceptions import SolverError
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.linalg import rounding
from msfem.linalg.amg import Iteration
from msfem.linalg.arnoldi import gmres
from msfem.linalg.columns import times
from msfem.linalg.hints import hinted
from msfem.linalg.solver import LocalSolver

# Adaptive steps move among a few lengths. Of a large system, only two factorisations fit.
_FACTORISATIONS_KEPT, _UNKNOWNS_KEPT = (2, 6), 2_500_000
_SMALL_KEPT, _SMALL = 12, 500_000  # likewise for a matrix with fewer entries than the latter
# Ridges must outweigh rounding. They bias nearly dependent directions, and that of A does so
# in proportion to the contrast.
_MASS_RIDGE, _STIFFNESS_RIDGE = 1e-12, 1e-13
_REFINABLE, _REFINED = 1e-2, 1e-9  # relative errors of a solve


@dataclass(eq=False)
class Operator(DropsCachesWhenPickled):
    """M and A, with the latest few factorisations of M + γA.

    Attributes:
        dependent: Whether the basis may be dependent. The factorisations then get a ridge.
        constant: Given between closed walls, where the mass is then kept exactly.
        row_sums: The true A · 1 of a nodal basis, if products and solves are to respect it.
        points: A hint to the solver: where the unknowns are.
        preconditioning_matrix: Another hint: from γ to an M-matrix near M + γA, for multigrid.
    """

    mass: Sparse
    stiffness: Sparse
    solver: LocalSolver
    dependent: bool = False
    constant: rounding.Constant | None = None
    row_sums: Array | None = None
    points: Array | None = None
    preconditioning_matrix: Callable[[float], Sparse] | None = None

    def plus(self, change: Sparse) -> "Operator":
        """Return the operator with A + `change`."""
        sums = None if self.row_sums is None else self.row_sums + change.sum(axis=1)
        return replace(self, stiffness=self.stiffness + change, row_sums=sums)

    def transposed(self) -> "Operator":
        """Return the operator with Aᵀ."""
        return replace(
            self, stiffness=sparse.csr_array(self.stiffness.T), constant=None, row_sums=None
        )

    def matrix(self, shift: float) -> Sparse:
        """Return M + γA with its ridge, for γ = `shift`."""
        matrix = self.mass + shift * self.stiffness if shift else self.mass
        if self.dependent:
            matrix = matrix + sparse.diags_array(self.ridges[0] + shift * self.ridges[1])
        return matrix

    def shifted(self, shift: float, tolerance: float = 0.0) -> Solve:
        """Return the solver of M + γA, for γ = `shift`. It takes one load at a time.

        With a `tolerance`, multigrid stops at that relative error, and starts from what this
        solver has solved before. So each run needs its own.
        """
        bare, solve = self._factorisation(shift)
        if self.row_sums is not None and shift * self.rounding_rate > rounding.HARMLESS_ROUNDING:
            return self.iterated(shift, solve, _REFINED)
        rough = tolerance and isinstance(bare, Iteration) and bare.rough(tolerance)
        return self._keeping_mass(rough, shift) if rough else solve

    def iterated(self, shift: float, near: Solve, tolerance: float) -> Solve:
        """Return a solver of M + γA by GMRES, preconditioned by the solver `near`."""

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

    def apply_mass(self, c: Array) -> Array:
        """Return M c."""
        return times(self.mass, c)

    def apply_definite_mass(self, c: Array) -> Array:
        """Return M c with its ridge. Without the ridge, rounding can make cᵀMc negative."""
        return self.apply_mass(c) + self.ridges[0] * c if self.dependent else self.apply_mass(c)

    def apply_shifted(self, shift: float, c: Array) -> Array:
        """Return (M + γA) c with its ridge, for γ = `shift`."""
        product = self.apply_definite_mass(c) + shift * self.apply_stiffness(c)
        return product + shift * self.ridges[1] * c if self.dependent else product

    @lazy
    def apply_stiffness(self) -> Callable[[Array], Array]:
        """The function from c to A c, which keeps A · 1 exact where that is known."""
        if self.row_sums is None:
            apply: Callable[[Array], Array] = partial(times, self.stiffness)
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
        """Return √(cᵀMc), the L² norm of the function with coefficients c."""
        return float(np.sqrt(abs(c @ self.apply_mass(c))))

    @lazy
    def _factorisation(self) -> Callable[[float], tuple[Solve, Solve]]:
        # From a copy, since a reference cycle would hold the factors until a garbage collection.
        kept = int(np.clip(_UNKNOWNS_KEPT // max(self.mass.shape[0], 1), *_FACTORISATIONS_KEPT))
        kept = _SMALL_KEPT if self.mass.nnz < _SMALL else kept
        return lru_cache(kept)(partial(Operator._factorize, replace(self)))

    def _factorize(self, shift: float) -> tuple[Solve, Solve]:
        preconditioning_matrix = self.preconditioning_matrix and partial(
            self.preconditioning_matrix, shift
        )
        solve = self.solver.factorize(
            hinted(self.matrix(shift), self.points, preconditioning_matrix)
        )
        return solve, self._keeping_mass(solve, shift)

    def _keeping_mass(self, solve: Solve, shift: float) -> Solve:
        if self.constant is None:
            return solve
        tolerated = rounding.HARMLESS_ROUNDING if self.row_sums is None else _REFINABLE
        return self.constant.solver(solve, shift * self.rounding_rate > tolerated)
