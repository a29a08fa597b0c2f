"""VTK images and rectilinear grids, legacy, XML or HDF. A value at a point counts as a pixel."""

import mmap
import re
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.optional import require
from msfem.readers.limits import check_count
from msfem.readers.orientation import aligned
from msfem.readers.raster import Raster, Request, widths_at, without

_READERS = {
    b"ImageData": "XMLImageDataReader",
    b"PImageData": "XMLPImageDataReader",
    b"RectilinearGrid": "XMLRectilinearGridReader",
    b"PRectilinearGrid": "XMLPRectilinearGridReader",
    b"STRUCTURED_POINTS": "VTKDataSetReader",
    b"RECTILINEAR_GRID": "VTKDataSetReader",
}
_HIDDEN_POINT, _HIDDEN_CELL = 2, 32  # bits of vtkGhostType


def read_vtk(path: Path, request: Request) -> Raster:
    """Return one array of scalars, on the cells or the points, with NaN where it is blanked."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        kind = _kind(content)
        _check_pieces(content)
        if re.search(rb"""\sTimeValues=["']\s*\S+\s+[-+.\d]""", content[:8192]):
            raise InputError("it has several TimeValues; save one of the times")
    return _raster(_load(path, _READERS[kind]), path, request)


def read_vtkhdf(path: Path, request: Request) -> Raster:
    """Return one array of an image in VTK's layout for HDF5."""
    with require("h5py", "reading a VTKHDF file").File(path, "r") as file:
        root = file["VTKHDF"]
        if "WholeExtent" not in root.attrs:
            raise InputError("it is a VTKHDF file, but not an image")
        check_count(np.diff(root.attrs["WholeExtent"])[::2] + 1)
        if "Steps" in root and (times := root["Steps"].attrs.get("NSteps", 1)) > 1:
            raise InputError(f"it has {times} times; save one of them")
    return _raster(_load(path, "HDFReader"), path, request)


def _raster(grid: Any, path: Path, request: Request) -> Raster:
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
    blanked = _blanked(grid, on_cells)
    values = without(values.reshape(blanked.shape, order="F"), blanked)
    if hasattr(grid, "spacing"):
        directions = grid.direction_matrix * np.where(np.less(grid.spacing, 0), -1, 1)
        sizes = np.abs(grid.spacing).tolist()
    else:
        lines = [np.asarray(line, dtype=float) for line in (grid.x, grid.y, grid.z)]
        signs = [-1 if line[-1] < line[0] else 1 for line in lines]
        lines = [sign * line for sign, line in zip(signs, lines, strict=True)]
        if any((np.diff(line) < 0).any() for line in lines):
            raise InputError("its coordinates neither rise nor fall along an axis")
        directions = np.diag(signs)
        sizes = [np.diff(line) if on_cells else widths_at(line) for line in lines]
    return aligned(values, sizes, directions, f"the Direction of {path.name}")


def _blanked(grid: Any, on_cells: int) -> Array:
    """Where the points or cells are hidden, or lie outside the data that they were sampled from."""

    def marked(data: Any, shape: Any, bit: int) -> Array:
        hidden = np.zeros(prod(shape), dtype=bool)
        if "vtkGhostType" in data:
            hidden |= np.asarray(data["vtkGhostType"]).astype(np.uint8) & bit > 0
        if "vtkValidPointMask" in data:
            hidden |= np.asarray(data["vtkValidPointMask"]) == 0
        return hidden.reshape(shape, order="F")

    points = marked(grid.point_data, grid.dimensions, _HIDDEN_POINT)
    if not on_cells:
        return points
    # A cell is hidden with any of its corners.
    corners = sliding_window_view(points, np.minimum(grid.dimensions, 2).tolist())
    cells = marked(grid.cell_data, corners.shape[:3], _HIDDEN_CELL)
    return cells | corners.any(axis=(3, 4, 5)) if points.any() else cells


def _load(path: Path, reader_name: str) -> Any:
    pyvista = require("pyvista", "reading a VTK file")
    reader = getattr(pyvista, reader_name)
    # VTK only logs that values are missing, and leaves whatever the memory held in their place.
    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as log:
        grid = reader(path).read()
    if log.events or not grid.n_points:
        cause = " ".join(str(log.events[0].alert).split())[:120] if log.events else "no points"
        raise InputError(f"it is damaged ({cause})")
    return grid


def _kind(content: Any) -> bytes:
    """The kind of the data set, once its stated sizes are known to be within the limit."""
    found = re.search(
        rb"""<VTKFile[^>]*?\stype=["'](\w+)|[\r\n]\s*(?i:DATASET)\s+(\w+)""", content[:8192]
    )
    kind = (found[1] or found[2].upper()) if found else b"data set of no kind"
    if kind not in _READERS:
        raise InputError(f"it is a VTK {kind.decode()}, not an image; a mesh is for read_mesh")
    for extent in re.findall(rb"""Extent=["']([-\d\s]+)""", content):
        ends = list(map(int, extent.split()))
        check_count([high - low + 1 for low, high in zip(ends[::2], ends[1::2], strict=True)])
    for counts in re.findall(
        rb"(?:DIMENSIONS|POINT_DATA|CELL_DATA|_COORDINATES)((?:[ \t]+\d+)+)", content
    ):
        check_count(list(map(int, counts.split())))
    return kind


def _check_pieces(content: Any) -> None:
    """Refuse pieces that leave a part of the grid open, which VTK fills with whatever it finds."""

    def extents(before: bytes) -> list[Array]:
        found = re.findall(before + rb"""Extent=["']([-\d\s]+)""", content)
        return [np.array(each.split(), dtype=int).reshape(3, 2) for each in found]

    for whole in extents(rb"\sWhole")[:1]:
        covered = np.zeros(np.maximum(whole[:, 1] - whole[:, 0], 1), dtype=bool)
        for piece in extents(rb"<Piece\s[^>]*?"):
            spans = np.maximum(piece - whole[:, :1], 0)
            spans[whole[:, 0] == whole[:, 1], 1] += 1  # a flat grid has one layer of cells
            covered[tuple(slice(*span) for span in spans)] = True
        if not covered.all():
            raise InputError("it is damaged: its pieces do not cover its WholeExtent")
