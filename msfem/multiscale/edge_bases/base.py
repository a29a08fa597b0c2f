"""The edge basis interface."""

from abc import abstractmethod

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.registry import Strategy


class EdgeBasis(Strategy, kind="edge_basis"):
    """The functions ψ that approximate the solution on the boundary of a neighbourhood.

    A subclass gives `functions` on the unit interval. They must span the constants, and the
    span of each level must contain that of the level below.

    Examples:
        >>> msfem.EdgeBasis.create("hierarchical").functions(np.array([0.25]), level=1)
        array([[0.5, 0.5, 0. ]])
    """

    @abstractmethod
    def functions(self, s: Array, level: int) -> Array:
        """Return the values at `n` positions `s` in [0, 1], of shape `(n, functions)`."""

    def traces(self, points: Array, level: int) -> Array:
        """Return the values at `(dim, n)` points on the unit cube's boundary, as `(n, functions)`.

        Each side gets its own tensor products of `functions`, which are zero on the other
        sides. Override this to join the sides continuously.
        """
        dim = len(points)
        nearest = np.concatenate([points, 1 - points]).argmin(axis=0)
        sides = [
            self.products(np.delete(points, side % dim, axis=0), level) * (nearest == side)[:, None]
            for side in range(2 * dim)
        ]
        return np.hstack(sides)

    def products(self, points: Array, level: int) -> Array:
        """Return all products of one of `functions` per row of `points`, as `(n, products)`."""
        result = np.ones((points.shape[1], 1))
        for s in points:
            values = np.asarray(self.functions(s, level))
            if values.ndim != 2 or len(values) != len(s):
                raise InputError(
                    f"edge_basis {self!r}: functions must return shape ({len(s)}, functions), "
                    f"not {values.shape}"
                )
            pairs = result[:, :, None] * values[:, None, :]
            result = pairs.reshape(len(s), pairs.shape[1] * pairs.shape[2])
        return result
