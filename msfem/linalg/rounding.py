"""Keeping A · 1 exact.

A row of A adds up to zero only to a rounding error of its largest entry. At high contrast, or over
a long time, that acts as a source in proportion to u.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Solve, Sparse

HARMLESS_ROUNDING = 1e-6  # the relative change that such a source may cause


@dataclass(frozen=True, eq=False)
class Constant:
    """The function 1 between closed walls, where A 1 = 0 and 1ᵀA = 0."""

    one: Array  # its coefficients
    contents: Array  # M 1

    def product(self, apply: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Return the function from c to A c, such that both identities hold."""
        return lambda c: self._balanced(apply(self._without_mean(c)))

    def solver(self, solve: Solve, is_singular: bool) -> Solve:
        """Return the function from a load to (M + γA)⁻¹ load, whose mass is exactly the total load.

        Args:
            is_singular: Whether γ is so large that `solve` gets the constant part wrong.
        """
        volume, response = self.contents @ self.one, solve(self.contents)

        def solve_exactly(load: Array) -> Array:
            x = solve(self._balanced(load))
            x = x - response * (self.contents @ x / (self.contents @ response))
            return x + self.one * (self._total(load) / volume)

        return solve_exactly

    def _total(self, load: Array) -> float:
        """Return 1ᵀ load, or zero if that is no more than rounding leaves of a balanced load."""
        total = float(self.one @ load)
        is_rounding = abs(total) < 4 * np.finfo(float).eps * (np.abs(self.one) @ np.abs(load))
        return 0.0 if is_rounding else total

    def _without_mean(self, c: Array) -> Array:
        return c - self.one * (self.contents @ c / (self.contents @ self.one))

    def _balanced(self, load: Array) -> Array:
        return load - self.contents * (self.one @ load / (self.contents @ self.one))


class NodalConstant(Constant):
    """The function 1 on fine hats. Each node's share of a correction is in proportion to its value.

    Even shares would put 1e-16 where u is far smaller, as it is ahead of an invasion. Within
    37 growth times, that would take over.
    """

    def product(self, apply: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda c: _with_total(apply(c - _common(c)), self.one, 0.0)

    def solver(self, solve: Solve, is_singular: bool) -> Solve:
        if is_singular:
            return super().solver(solve, is_singular)

        def solve_exactly(load: Array) -> Array:
            common = _common(load / self.contents)
            rest = load - common * self.contents if common else load
            return common + _with_total(solve(rest), self.contents, self._total(rest))

        return solve_exactly


def _common(values: Array) -> float:
    """Return the number nearest to zero in the range of the values."""
    return float(max(values.min(), 0.0) or min(values.max(), 0.0))


def _with_total(values: Array, weights: Array, total: float) -> Array:
    """Return the values, each changed by one share of its size, to this weighted total."""
    sizes = np.abs(values)
    sizes *= (total - weights @ values) / (weights @ sizes or 1.0)
    return np.add(values, sizes, out=sizes)


def rounding_rate(mass: Sparse, stiffness: Sparse) -> float:
    """Return the largest relative change of u per time that the rounding of a row can cause."""
    masses = mass.diagonal()
    rates = np.abs(stiffness.diagonal()[masses > 0]) / masses[masses > 0]
    return float(np.finfo(float).eps * rates.max())


def by_differences(matrix: Sparse, row_sums: Array) -> Callable[[Array], Array]:
    """Return the function u → Σⱼ aᵢⱼ (uⱼ − uᵢ) + sᵢ uᵢ, which is A u with the true row sums s."""
    entries = np.arange(matrix.nnz, dtype=matrix.indptr.dtype)
    add_up = sparse.csr_array((matrix.data, entries, matrix.indptr), (len(row_sums), matrix.nnz))
    counts = np.diff(matrix.indptr)
    return lambda u: add_up @ (u[matrix.indices] - np.repeat(u, counts)) + row_sums * u
