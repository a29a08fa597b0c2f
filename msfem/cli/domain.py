"""The mesh that `msfem run` lays over a field."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from msfem.arrays import Array
from msfem.effective.bounds import pixel_widths
from msfem.exceptions import InputError
from msfem.fine.box import box
from msfem.fine.mesh import FineMesh
from msfem.readers.raster import Raster

_FEWEST_CELLS = {2: 40_000, 3: 20_000}  # for coarse cells to have something to stand for


class Domain(NamedTuple):
    """A mesh without the solid.

    Attributes:
        field: The value in each of its cells.
        shape: The number of cells along each axis of its box.
    """

    mesh: Any
    field: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, raster: Raster, refine: int | None) -> "Domain":
        """Solid margins are cut off. Without a cell size, the longest side is 1."""
        if not raster.values.any():
            raise InputError(
                "the field has no positive value; for an image's labels, use --values 0=1"
            )
        (window,) = ndimage.find_objects((raster.values > 0).view(np.uint8))
        field = raster.values[window]
        widths = pixel_widths(raster.cell_size or 1 / max(field.shape), raster.values.shape)
        refine = refine or int(
            np.ceil((_FEWEST_CELLS[field.ndim] / field.size) ** (1 / field.ndim))
        )
        shape = tuple(refine * n for n in field.shape)
        pixels = box(shape, upper=field.shape, mask=None if field.all() else field)
        points = [
            np.interp(x, np.arange(n + 1), np.append(0.0, each[part].cumsum()))
            for x, n, each, part in zip(pixels.p, field.shape, widths, window, strict=True)
        ]
        fine = FineMesh(pixels)
        return cls(replace(pixels, doflocs=np.array(points)), fine.read(field, fine.centres), shape)

    @property
    def extents(self) -> Array:
        """The length of each side."""
        return np.asarray(np.ptp(self.mesh.p, axis=1))

    @property
    def axis(self) -> int:
        """The first of the longest."""
        return int((self.extents > self.extents.max() * (1 - 1e-9)).argmax())
