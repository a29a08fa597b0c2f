"""Results that depend only on a set of points."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from msfem.arrays import Array

T = TypeVar("T")

_POINTS_PER_NODE = 12  # enough for the sets that one run asks for


class PointCache(Generic[T]):
    """Keeps a result for each array of points, since a run asks for the same ones at each step."""

    def __init__(self, node_count: int) -> None:
        self._room = _POINTS_PER_NODE * node_count
        self._known: dict[Any, tuple[Array, T]] = {}

    def get(self, points: Array, compute: Callable[[Array], T]) -> T:
        """Return `compute(points)` for points `(dim, n)`."""
        key = points.shape, points[:, :: 1 + points.shape[1] // 8].tobytes()
        known = self._known.get(key)
        if known is None or not np.array_equal(known[0], points):
            if sum(each.shape[1] for each, _ in list(self._known.values())) > self._room:
                self._known.clear()
            points = points.copy()
            known = self._known[key] = points, compute(points)
        return known[1]
