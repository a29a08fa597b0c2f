"""The linear solver interface."""

from abc import abstractmethod
from typing import Protocol

import numpy as np

from msfem.arrays import Array, Solve, Sparse
from msfem.lazy import lazy
from msfem.linalg.elements import Elements
from msfem.linalg.hints import submatrix
from msfem.registry import Strategy

_COLUMNS_AT_ONCE = 256  # of a Schur complement; this bounds the memory of its solves


class Condensation(Protocol):
    """A u = b with the interior unknowns I eliminated, and the unknowns K kept."""

    @property
    def schur(self) -> Array:
        """The dense Schur complement S = A_KK − A_KI A_II⁻¹ A_IK."""

    def condense(self, loads: Array) -> Array:
        """Return the condensed loads `(n, k)`; `loads` may be overwritten.

        The rows K hold b_K − A_KI A_II⁻¹ b_I. The rows I are for `extend`, and linear in b.
        """

    def extend(self, values: Array, condensed: Array | None = None) -> Array:
        """Return u `(n, k)` from u_K and the `condensed` loads, which may be overwritten.

        Without loads, this is the harmonic extension.
        """


class LocalSolver(Strategy, kind="local_solver"):
    """Solves A X = B many times for one sparse A. A subclass needs only `factorize`.

    A has a symmetric pattern, and is unsymmetric where there is convection. An instance may be
    pickled and is called from several threads; what its methods return is never pickled.

    Examples:
        >>> from scipy import sparse
        >>> matrix = sparse.csr_array([[2.0, -1.0], [-1.0, 2.0]])
        >>> solver = msfem.LocalSolver.create("superlu")
        >>> solver.factorize(matrix)(np.array([1.0, 1.0]))
        array([1., 1.])
        >>> solver.eliminate(matrix, kept=np.array([False, True])).schur
        array([[1.5]])
    """

    @abstractmethod
    def factorize(self, matrix: Sparse) -> Solve:
        """Return a function from B to A⁻¹B, for B of shape `(n,)` or `(n, k)`; `matrix` is CSR."""

    def eliminate(self, matrix: Sparse, kept: Array) -> Condensation:
        """Return the static condensation of a CSR matrix on the unknowns of the mask `kept`.

        The result has `schur`, `condense(loads)` and `extend(values, condensed=None)`. The default
        factorises the block of the other unknowns, and solves once per kept unknown for `schur`.
        """
        return _BySolves(matrix, kept, self)

    def factorize_sum(self, elements: Elements) -> Solve:
        """Return `factorize` of a sum of dense blocks. The default assembles it."""
        return self.factorize(elements.assembled())


class _BySolves:
    """A `Condensation` from a solver of A_II."""

    def __init__(self, matrix: Sparse, kept: Array, solver: LocalSolver) -> None:
        self._kept, self._rows = kept, matrix[kept]
        self._to_kept, self._to_interior = self._rows[:, ~kept], matrix[~kept][:, kept]
        self._factors = None if kept.all() else solver.factorize(submatrix(matrix, ~kept))

    @lazy
    def schur(self) -> Array:
        schur = self._rows[:, self._kept].toarray()
        for first in range(0, len(schur), _COLUMNS_AT_ONCE):
            at = slice(first, first + _COLUMNS_AT_ONCE)
            schur[:, at] -= self._to_kept @ self._solve(self._to_interior[:, at].toarray())
        return schur

    def condense(self, loads: Array) -> Array:
        loads[~self._kept] = interior = self._solve(loads[~self._kept])
        loads[self._kept] -= self._to_kept @ interior
        return loads

    def extend(self, values: Array, condensed: Array | None = None) -> Array:
        u = np.zeros((len(self._kept), values.shape[1])) if condensed is None else condensed
        u[self._kept] = values
        u[~self._kept] -= self._solve(self._to_interior @ values)
        return u

    def _solve(self, loads: Array) -> Array:
        return self._factors(loads) if self._factors and loads.size else loads
