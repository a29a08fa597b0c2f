"""The cell sizes of an Eclipse deck, which msfem reads as a rectilinear grid."""

from typing import Any, NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.deck_arrays import SIZES, Deck, first_values, listed_values
from msfem.readers.limits import check_count

_ROUNDING = 1e-3  # decks are text, and often have only a few digits
_UNKNOWN = np.full((1, 1, 1), np.nan)


class Geometry(NamedTuple):
    """The extent of each cell.

    Attributes:
        sizes: Along each axis, an array that broadcasts to the grid; NaN if the deck has none.
        distortion: The keywords that make the grid dip, shear or break at faults, or "".
    """

    sizes: list[Array]
    distortion: str = ""

    @classmethod
    def of(cls, deck: Deck, is_needed: bool) -> "Geometry":
        """Return the geometry from corner points, or else from DX, DXV and the like.

        Unless it is needed, one that cannot be read counts as unknown.
        """
        try:
            return cls._read(deck)
        except InputError:
            if is_needed:
                raise
            return cls([_UNKNOWN] * 3)

    @classmethod
    def _read(cls, deck: Deck) -> "Geometry":
        if (pillars := deck.last("COORD")) and (depths := deck.last("ZCORN")):
            nx, ny, nz = deck.shape
            check_count(corners := (2 * nx, 2 * ny, 2 * nz), "ZCORN")
            return _from_corners(
                listed_values(pillars, (6, nx + 1, ny + 1)), listed_values(depths, corners)
            )
        sizes = [_stated_sizes(deck, axis) for axis in range(3)]
        return cls(sizes, _uneven_top(deck))

    def volumes(self) -> Array:
        """Return the bulk volume of each cell."""
        return self.sizes[0] * self.sizes[1] * self.sizes[2]

    def widths(self, active: Array) -> list[Any]:
        """Return the width of each slice along each axis, with a warning for what that ignores."""
        if self.distortion:
            warn(f"the dip, shear or faults in {self.distortion} are ignored: the grid is a box")
        return [
            _slice_widths(np.broadcast_to(each, active.shape), active, axis)
            for axis, each in enumerate(self.sizes)
        ]


def _stated_sizes(deck: Deck, axis: int) -> Array:
    if listed := deck.last(f"{SIZES[axis]}V"):
        return listed_values(listed, tuple(n if k == axis else 1 for k, n in enumerate(deck.shape)))
    return deck.array(SIZES[axis]) if deck.defines(SIZES[axis]) else _UNKNOWN


def _uneven_top(deck: Deck) -> str:
    """Return TOPS or DEPTHZ if it gives the top of the grid more than one depth."""
    if not (listed := deck.last("TOPS", "DEPTHZ")):
        return ""
    columns = deck.shape[0] * deck.shape[1] if listed.name == "TOPS" else None
    depths = first_values(listed, columns)
    return listed.name if len(depths) and np.ptp(depths) > 1e-6 * np.abs(depths).max() else ""


def _from_corners(pillars: Array, depths: Array) -> Geometry:
    """Return the mean edge lengths of corner-point cells, whose corners lie on straight pillars."""
    i, j = ((np.arange(n) + 1) // 2 for n in depths.shape[:2])
    top, bottom = np.split(pillars[:, i][:, :, j, None], 2)
    height = np.where(bottom[2] == top[2], np.inf, bottom[2] - top[2])
    corners = top + (depths - top[2]) / height * (bottom - top)
    corners[2] = depths
    nx, ny, nz = (n // 2 for n in depths.shape)
    corners = corners.reshape(3, nx, 2, ny, 2, nz, 2)
    edges = [np.diff(corners, axis=axis).mean(axis=(2, 4, 6)) for axis in (2, 4, 6)]
    sizes = [np.linalg.norm(each, axis=0) for each in edges]
    is_flat = np.ptp(depths, axis=(0, 1)).max() <= _ROUNDING * sizes[2].max()
    are_square = all(
        (np.abs((edges[a] * edges[b]).sum(axis=0)) <= _ROUNDING * sizes[a] * sizes[b]).all()
        for a, b in ((0, 1), (0, 2), (1, 2))
    )
    return Geometry(sizes, "" if is_flat and are_square else "COORD and ZCORN")


def _slice_widths(sizes: Array, active: Array, axis: int) -> Array:
    """Return the mean size of the active cells in each slice across an axis."""
    sizes, active = (np.moveaxis(a, axis, 0).reshape(a.shape[axis], -1) for a in (sizes, active))
    counted = active | ~active.any(axis=1, keepdims=True)
    means = sizes.mean(axis=1, where=counted)
    if (counted & (np.abs(sizes - means[:, None]) > _ROUNDING * means[:, None])).any():
        warn(f"{SIZES[axis]} also varies across its own axis, so each slice gets its mean")
    # A slice without thickness has no active cell, so any small width serves.
    return np.where(means == 0, _ROUNDING * means.max(), means)
