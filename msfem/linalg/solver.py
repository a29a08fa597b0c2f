"""The linear solver interface."""

from abc import abstractmethod

from msfem.arrays import Solve, Sparse
from msfem.registry import Strategy


class LocalSolver(Strategy, kind="local_solver"):
    """Solves A X = B many times for one sparse A.

    A has a symmetric pattern, and is unsymmetric where there is convection. An instance may be
    pickled and is called from several threads; what `factorize` returns is never pickled.
    """

    @abstractmethod
    def factorize(self, matrix: Sparse) -> Solve:
        """A function from B to A⁻¹B, for B of shape `(n,)` or `(n, k)`; `matrix` is CSR."""
