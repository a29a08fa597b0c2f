"""Grids whose stored axes do not run along x, y and z.

`directions[:, k]` is the vector in space along which index k rises, and `source` names the entry
of the file that says so.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.raster import Raster

_MOST_DEGREES = 0.1  # a smaller angle may come from a rotation stored in single precision


def aligned(
    values: Array, sizes: Sequence[Any], directions: Array, source: str, fewest: int = 2
) -> Raster:
    """The raster with its axes flipped and swapped, so that they rise along x, y and z.

    Axes of length 1 are dropped until `fewest` are left.
    """
    order, flipped = _nearest_axes(values.shape, directions, source)
    sizes = [np.flip(size) if axis in flipped else size for axis, size in enumerate(sizes)]
    values = np.flip(values, flipped).transpose(order)
    return Raster.of(values, [sizes[axis] for axis in order], fewest)


def warn_unless_aligned(shape: Sequence[int], directions: Array, source: str) -> None:
    """Warn if an array that keeps its stored order would be changed by `aligned`."""
    order, flipped = _nearest_axes(shape, directions, source)
    long_axes = [axis for axis in order if shape[axis] > 1]
    if flipped or long_axes != sorted(long_axes):
        runs = (f"{'-+'[k not in flipped]}{'xyz'[order.index(k)]}" for k in sorted(long_axes))
        warn(
            f"by {source}, the axes of the field run in the directions {', '.join(runs)}. The "
            "field keeps the file's own order; np.flip and np.transpose align it with x, y and z"
        )


def _nearest_axes(
    shape: Sequence[int], directions: Array, source: str
) -> tuple[list[int], tuple[int, ...]]:
    """The stored axes in the order x, y, z, and those that run backwards.

    An oblique grid gets a warning. The direction of an axis with one cell does not count.
    """
    is_long, lengths = np.greater(shape, 1), np.linalg.norm(directions, axis=0)
    if not np.isfinite(lengths).all() or np.linalg.matrix_rank(directions) < is_long.sum():
        raise InputError(f"the directions in {source} do not span a grid")
    cosines = directions / np.where(lengths > 0, lengths, 1)
    along, order = linear_sum_assignment(np.abs(cosines), maximize=True)
    nearest = np.ones(len(shape))
    nearest[order] = np.where(is_long[order], cosines[along, order], 1)
    if (angle := np.degrees(np.arccos(min(np.abs(nearest).min(), 1)))) > _MOST_DEGREES:
        warn(
            f"by {source}, the grid is oblique: its direction is rotated or sheared by {angle:.3g} "
            "degrees. The field and its cell size follow the grid's own axes, not x, y and z"
        )
    return order.tolist(), tuple(np.flatnonzero(nearest < 0).tolist())
