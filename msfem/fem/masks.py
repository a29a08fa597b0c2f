"""The part of a box where a raster is true."""

from functools import cache
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.problem.fields import OrientedRaster, field_array

_FEW_PIXELS = 8  # along an axis; a raster with fewer is a few blocks, in any proportion


def masked(mesh: Any, mask: Any, counts: Array, ticks: Any) -> Any:
    """Return the cells whose centres lie in a true pixel, of a box with these counts and ticks."""
    raster, lower, upper = field_array(mask, "mask"), mesh.p.min(axis=1), mesh.p.max(axis=1)
    if raster.ndim != len(mesh.p) or np.isnan(raster).any():
        raise InputError(
            f"mask must be a raster of true and false with {len(mesh.p)} axes, such as "
            f"`field > 0`; it has shape {raster.shape}"
            + ", and holds NaN"
            * bool(np.isnan(raster).any())
        )
    warn_if_transposed(raster, counts, "mask")
    centres = np.array([axis.take(mesh.t).mean(axis=0) for axis in mesh.p])
    kept = np.asarray(raster)[pixels(raster.shape, centres, lower, upper, ticks)] != 0
    if not kept.any():
        raise InputError("mask leaves no cell; it must be true where the domain is")
    cells, origins = separated(mesh.t[:, kept], mesh.elem.doflocs)
    points = mesh.p.take(origins, axis=1)
    margins = np.array([points.min(axis=1) - lower, upper - points.max(axis=1)])
    scaled = margins / np.ptp(points, axis=1) if margins.any() else None
    return type(mesh)(points, cells, margins=scaled)


def frame_of(mesh: Any, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the box that rasters stretch over, given the mesh's bounding box."""
    if (margins := getattr(mesh, "margins", None)) is None:
        return lower, upper
    return lower - margins[0] * (upper - lower), upper + margins[1] * (upper - lower)


def pixels(
    shape: tuple[int, ...], points: Array, lower: Array, upper: Array, ticks: Any = None
) -> tuple[Array, ...]:
    """Return the index of the pixel at each of the points `(dim, ...)`, or of the nearest.

    Args:
        ticks: Those of a graded box. If the raster fits them, its pixels are the box's cells.
    """
    if ticks and all(n in (1, len(own) - 1) for n, own in zip(shape, ticks, strict=True)):
        return tuple(
            np.searchsorted((own[1:] - 1e-7 * np.diff(own))[: n - 1], (x - a) / (b - a))
            for x, a, b, n, own in zip(points, lower, upper, shape, ticks, strict=True)
        )
    # The small offset sends a point on a pixel's border to one side, whatever the rounding.
    return tuple(
        np.clip(((x - a) * (n / (b - a)) + 1e-7).astype(int), 0, n - 1)
        for x, a, b, n in zip(points, lower, upper, shape, strict=True)
    )


def warn_if_transposed(raster: Array, cells: Array, name: str) -> None:
    """Warn if a raster fits a mesh of that many cells per axis only with its axes reversed.

    Images and most GIS libraries index by row first, which is y.
    """
    shape = np.array(raster.shape)
    refinements = cells / shape[::-1]
    if isinstance(raster, OrientedRaster) or np.array_equal(shape, shape[::-1]):
        return
    if np.allclose(refinements, refinements[0] if shape.min() >= _FEW_PIXELS else 1.0):
        warn(
            f"{name} is a raster of shape {raster.shape}, but the mesh has "
            f"{' × '.join(f'{count:.0f}' for count in cells)} cells. A raster is indexed "
            "[ix, iy(, iz)]: if this one starts with y or z, pass its transpose `.T`, and if its "
            "first row is the top, `[::-1].T`"
        )


def separated(connectivity: Array, places: Array) -> tuple[Array, Array]:
    """Return new nodes for some cells of a box. Cells share a node only if faces join them.

    Args:
        connectivity: `(corners, cells)`.
        places: Where each corner is in the unit cell, `(corners, dim)`.

    Returns:
        The new connectivity, and the old number of each new node.
    """
    groups, counts = _groups(tuple(map(tuple, places.tolist())))
    around = np.zeros(connectivity.max() + 1, np.uint8)  # a bit for each cell that is there
    for corner, nodes in enumerate(connectivity):
        around[nodes] |= 1 << corner
    copies = counts[around]
    first, result = np.cumsum(copies) - copies, np.empty(connectivity.shape, np.int32)
    for corner, nodes in enumerate(connectivity):
        result[corner] = first[nodes] + groups[corner, around[nodes]]
    return result, np.repeat(np.arange(len(around)), copies)


@cache
def _groups(places: tuple[tuple[float, ...], ...]) -> tuple[Array, Array]:
    """Return, for each pattern of cells around a node, each cell's group and their count."""
    corners = np.array(places)
    touch = (corners[:, None] != corners).sum(axis=2) == 1
    groups = np.zeros((len(corners), 2 ** len(corners)), np.int8)
    counts = np.zeros(2 ** len(corners), np.int32)
    for pattern in range(1, len(counts)):
        there = np.flatnonzero(pattern >> np.arange(len(corners)) & 1)
        counts[pattern], groups[there, pattern] = connected_components(touch[np.ix_(there, there)])
    return groups, counts
