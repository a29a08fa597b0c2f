"""Keeping A · 1 exact.

A row of A adds up to zero only to a rounding error of its largest entry. At high contrast, or over
a long time, that acts as a source in proportion to u.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Solve, Sparse

HARMLESS_ROUNDING = 1e-6  # the relative change that such a source may cause


class Constant(NamedTuple):
    """The function 1 between closed walls, where A 1 = 0 and 1ᵀA = 0."""

    one: Array  # its coefficients
    contents: Array  # M 1

    def product(self, apply: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """From c to A c, such that both identities hold."""
        return lambda c: self._balanced(apply(self._without_mean(c)))

    def solver(self, solve: Solve) -> Solve:
        """From a load to (M + γA)⁻¹ load, whose mass is exactly the total load."""
        volume, response = self.contents @ self.one, solve(self.contents)

        def solve_exactly(load: Array) -> Array:
            total = float(self.one @ load)
            if abs(total) < 4 * np.finfo(float).eps * (np.abs(self.one) @ np.abs(load)):
                total = 0.0  # all that is left of a balanced load
            x = solve(self._balanced(load))
            x = x - response * (self.contents @ x / (self.contents @ response))
            return x + self.one * (total / volume)

        return solve_exactly

    def _without_mean(self, c: Array) -> Array:
        return c - self.one * (self.contents @ c / (self.contents @ self.one))

    def _balanced(self, load: Array) -> Array:
        return load - self.contents * (self.one @ load / (self.contents @ self.one))


def rounding_rate(mass: Sparse, stiffness: Sparse) -> float:
    """The largest relative change of u per time that the rounding of a row can cause."""
    masses = mass.diagonal()
    rates = np.abs(stiffness.diagonal()[masses > 0]) / masses[masses > 0]
    return float(np.finfo(float).eps * rates.max())


def by_differences(matrix: Sparse, row_sums: Array) -> Callable[[Array], Array]:
    """From nodal values to (A u)ᵢ = Σⱼ aᵢⱼ (uⱼ − uᵢ) + sᵢ uᵢ, with the true row sums s."""
    entries = np.arange(matrix.nnz, dtype=matrix.indptr.dtype)
    add_up = sparse.csr_array((matrix.data, entries, matrix.indptr), (len(row_sums), matrix.nnz))
    counts = np.diff(matrix.indptr)
    return lambda u: add_up @ (u[matrix.indices] - np.repeat(u, counts)) + row_sums * u
