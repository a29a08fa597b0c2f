"""Continuous piecewise linear edge functions."""

import numpy as np

from msfem.arrays import Array
from msfem.multiscale.edge_bases.base import EdgeBasis


class Hierarchical(EdgeBasis, name="hierarchical"):
    """Hats on 2^ℓ intervals per side, continuous around the neighbourhood: 4·2^ℓ in 2D.

    The hats of the finest level span the same space as the hierarchy of all levels.
    """

    def functions(self, s: Array, level: int) -> Array:
        return np.maximum(0.0, 1 - np.abs(s[:, None] * 2**level - np.arange(2**level + 1)))

    def traces(self, points: Array, level: int) -> Array:
        knots = np.indices((2**level + 1,) * len(points)).reshape(len(points), -1)
        # Only the knots on the boundary: all products would take 4^level numbers a point in 2D.
        knots = knots[:, (knots % 2**level == 0).any(axis=0)]
        values = np.ones((points.shape[1], knots.shape[1]))
        for s, numbers in zip(points, knots, strict=True):
            values *= self.products(s[None], level)[:, numbers]
        return values
