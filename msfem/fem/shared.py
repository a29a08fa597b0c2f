"""The tables that equal regions of one mesh have in common."""

from functools import lru_cache
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from msfem.arrays import Array, Sparse
from msfem.fem.assembly import Pattern
from msfem.fem.quadrature import (
    Geometry,
    Quadrature,
    circumferences,
    common_cell,
    mapped_geometry,
    rule,
)

# Entries of a connectivity, and of its slots. Larger regions are too few to repay sharing.
LARGEST_SHARED_PATTERN = 400_000
_LARGEST_SHARED_SLOTS = 300_000
_KEPT = 32  # kinds of region; a box has up to 2³, and an unstructured mesh repeats none


class SharedTables:
    """Sparsity patterns, cell geometries and mass matrices. Callers must not change them.

    A `FineMesh` owns one, and gives it to its regions. It is empty after pickling.

    Attributes:
        axisymmetric: Whether the geometries are those of rings around the axis x = 0.
        unit_masses: The mass matrices of uniform regions, while a region holds them.
    """

    def __init__(self, axisymmetric: bool = False) -> None:
        self.axisymmetric = axisymmetric
        self._pattern = lru_cache(_KEPT)(_pattern)
        self._slots = lru_cache(_KEPT)(_slots)
        self._one_cell = lru_cache(_KEPT)(_one_cell)
        self.unit_masses: WeakValueDictionary[Any, Sparse] = WeakValueDictionary()

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        return SharedTables, (self.axisymmetric,)

    def pattern(self, connectivity: Array) -> Pattern:
        """Return the sparsity pattern of the cells `(corners, cells)`."""
        if connectivity.size > LARGEST_SHARED_PATTERN:
            return Pattern.of(connectivity)
        return self._pattern(*_key(connectivity))

    def slots(self, pattern: Pattern, connectivity: Array, cells: slice) -> Array:
        """Return `pattern.slots` for some of its cells."""
        part = connectivity[:, cells]
        if part.size < connectivity.size or part.size * len(part) > _LARGEST_SHARED_SLOTS:
            return pattern.slots(part)
        return self._slots(pattern, *_key(connectivity))

    def geometry(
        self, element: Any, quadrature: Quadrature, points: Array, connectivity: Array
    ) -> Geometry:
        """Return the geometry of the cells `(corners, cells)`; that of one if all are alike."""
        if (coordinates := common_cell(points, connectivity)) is not None:
            plane = self._one_cell(element, quadrature, coordinates)
        else:
            plane = mapped_geometry(element, quadrature, points - points[:, :1], connectivity)
        if not self.axisymmetric:
            return plane
        # The radii are those of the Gauss points in any scheme, as a corner may be on the axis.
        dx = plane.dx * circumferences(points[0][connectivity].T @ rule(element).values)
        return Geometry(
            np.broadcast_to(plane.gradients, (*plane.gradients.shape[:2], *dx.shape)), dx
        )


def _key(connectivity: Array) -> tuple[bytes, int]:
    return connectivity.astype(np.int32, copy=False).tobytes(), len(connectivity)


def _pattern(connectivity: bytes, corners: int) -> Pattern:
    return Pattern.of(np.frombuffer(connectivity, np.int32).reshape(corners, -1))


def _slots(pattern: Pattern, connectivity: bytes, corners: int) -> Array:
    return pattern.slots(np.frombuffer(connectivity, np.int32).reshape(corners, -1))


def _one_cell(element: Any, quadrature: Quadrature, coordinates: tuple[float, ...]) -> Geometry:
    corners = element.refdom.nnodes
    points = np.reshape(coordinates, (-1, corners))
    return mapped_geometry(element, quadrature, points, np.arange(corners)[:, None])
