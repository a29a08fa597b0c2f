"""The mesh that `msfem run` lays over a field."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from scipy import ndimage

from msfem.arrays import Array
from msfem.cli.field import Field, as_diffusion
from msfem.exceptions import InputError
from msfem.fem.box import box
from msfem.fem.mesh import FineMesh
from msfem.limits import check_cells
from msfem.studies.effective import open_pixels, pixel_widths

_FEWEST_CELLS = {2: 40_000, 3: 20_000}  # for coarse cells to have something to stand for


class Domain:
    """A field without its solid margins. Without a cell size, its longest side is 1.

    It is known before any mesh is made, so that a run which is too large is refused at once.

    Attributes:
        entries: The diffusion of each pixel, as `Field` has it.
        shape: The number of fine cells along each axis of its box.
        extents: The length of each side.
        axis: The first of the longest sides.
    """

    def __init__(self, field: Field, refine: int | None) -> None:
        is_open = open_pixels(field.entries)
        if not is_open.any():
            raise InputError(
                "the field has no positive value; for an image's labels, use --values 0=1"
            )
        (window,) = ndimage.find_objects(is_open.view(np.uint8))
        self.entries, self._is_open = field.entries[:, *window], is_open[window]
        pixels, dim = self._is_open.shape, is_open.ndim
        widths = pixel_widths(field.cell_size or 1 / max(pixels), is_open.shape)
        self._edges = [
            np.append(0.0, w[part].cumsum()) for w, part in zip(widths, window, strict=True)
        ]
        self.extents = np.array([edges[-1] for edges in self._edges])
        self.axis = int((self.extents > self.extents.max() * (1 - 1e-9)).argmax())
        times = refine or int(np.ceil((_FEWEST_CELLS[dim] / prod(pixels)) ** (1 / dim)))
        self.shape = tuple(times * n for n in pixels)
        check_cells(prod(self.shape), dim, "the mesh at this --refine" if refine else "the mesh")

    @property
    def along_axis(self) -> Array:
        """The diffusion of each pixel along the longest side."""
        return self.entries[self.axis if len(self.entries) > 1 else 0]

    def meshed(self) -> tuple[Any, Any]:
        """Return the mesh without the solid, and the diffusion in its cells."""
        is_open = self._is_open
        pixels = box(self.shape, upper=is_open.shape, mask=None if is_open.all() else is_open)
        points = [
            np.interp(x, np.arange(len(edges)), edges)
            for x, edges in zip(pixels.p, self._edges, strict=True)
        ]
        fine = FineMesh(pixels)
        entries = np.array([fine.read(entry, fine.centres) for entry in self.entries])
        return replace(pixels, doflocs=np.array(points)), as_diffusion(entries)
