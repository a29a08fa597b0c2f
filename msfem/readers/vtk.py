"""VTK images and rectilinear grids, legacy or XML. A value at a point counts as a pixel."""

import mmap
import re
from pathlib import Path
from typing import Any

import numpy as np

from msfem.exceptions import InputError
from msfem.optional import require
from msfem.readers.limits import check_count
from msfem.readers.raster import Raster, Request, widths_at

_XML_READERS = {b"ImageData": "XMLImageDataReader", b"RectilinearGrid": "XMLRectilinearGridReader"}
_LEGACY = (b"STRUCTURED_POINTS", b"RECTILINEAR_GRID")


def read_vtk(path: Path, request: Request) -> Raster:
    """One array of scalars, on the cells or on the points."""
    grid = _load(path)
    arrays = {
        name: (np.asarray(data[name]), on_cells)
        for on_cells, data in enumerate([grid.point_data, grid.cell_data])
        for name in data
        if not name.startswith("vtk")
    }
    scalars = {name: each for name, each in arrays.items() if each[0].ndim == 1}
    values, on_cells = request.pick(scalars if scalars and not request.keyword else arrays)
    if values.ndim > 1:
        raise InputError(f"its array has {values.shape[1]} components; save one of them")
    values = values.reshape(np.maximum(np.subtract(grid.dimensions, on_cells), 1), order="F")
    if hasattr(grid, "spacing"):
        signs, sizes = np.sign(grid.spacing), np.abs(grid.spacing).tolist()
    else:
        lines = [np.asarray(line, dtype=float) for line in (grid.x, grid.y, grid.z)]
        signs = np.array([line[-1] - line[0] for line in lines])
        sizes = [(np.diff if on_cells else widths_at)(np.sort(line)) for line in lines]
    return Raster.of(np.flip(values, tuple(np.flatnonzero(signs < 0))), sizes)


def _load(path: Path) -> Any:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        kind = _kind(content)
    pyvista = require("pyvista", "reading a VTK file")
    reader = getattr(pyvista, _XML_READERS.get(kind, "VTKDataSetReader"))
    # VTK only logs that values are missing, and leaves whatever the memory held in their place.
    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as log:
        grid = reader(path).read()
    if log.events or not grid.n_points:
        cause = " ".join(str(log.events[0].alert).split())[:120] if log.events else "no points"
        raise InputError(f"it is damaged ({cause})")
    return grid


def _kind(content: Any) -> bytes:
    """That of the data set, once its stated sizes are known to be within the limit."""
    found = re.search(
        rb"""<VTKFile[^>]*?\stype=["'](\w+)|\n\s*(?i:DATASET)\s+(\w+)""", content[:8192]
    )
    kind = (found[1] or found[2].upper()) if found else b"data set of no kind"
    if kind not in (*_XML_READERS, *_LEGACY):
        raise InputError(f"it is a VTK {kind.decode()}, not an image; a mesh is for read_mesh")
    for extent in re.findall(rb"""Extent=["']([-\d\s]+)""", content):
        ends = list(map(int, extent.split()))
        check_count([high - low + 1 for low, high in zip(ends[::2], ends[1::2], strict=True)])
    for counts in re.findall(
        rb"(?:DIMENSIONS|POINT_DATA|CELL_DATA|_COORDINATES)((?:[ \t]+\d+)+)", content
    ):
        check_count(list(map(int, counts.split())))
    return kind
