"""Compressed `.vtu` files. meshio would pack the mesh anew for each, at five times the cost."""

import zlib
from base64 import b64encode
from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from msfem.arrays import Array
from msfem.writers.atomic import replacing
from msfem.writers.vtk import Grid

_CELL_TYPES = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12}
_NUMBER_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}
_BLOCK = 2**18  # bytes
_FILE = {"type": "UnstructuredGrid", "version": "1.0", "byte_order": "LittleEndian"}
_FILE |= {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}


class VtuWriter:
    """Writes any number of frames on one grid."""

    def __init__(self, grid: Grid) -> None:
        count, corners = grid.cells.shape
        cells = {
            "connectivity": grid.cells.ravel(),
            "offsets": corners * np.arange(1, count + 1),
            "types": np.full(count, _CELL_TYPES[grid.cell_type], np.uint8),
        }
        self._sizes = {"NumberOfPoints": str(len(grid.points)), "NumberOfCells": str(count)}
        self._mesh = _section("Points", {"Points": grid.points}), _section("Cells", cells)

    def write(
        self, path: Path, point_data: Mapping[str, Array], cell_data: Mapping[str, Array]
    ) -> None:
        """Write one frame."""
        root = Element("VTKFile", _FILE)
        piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece", self._sizes)
        piece.extend(
            [*self._mesh, _section("PointData", point_data), _section("CellData", cell_data)]
        )
        with replacing(path) as temporary:
            ElementTree(root).write(temporary, "us-ascii")


def _section(tag: str, arrays: Mapping[str, Array]) -> Element:
    section = Element(tag)
    for name, array in arrays.items():
        kind = f"{_NUMBER_TYPES[array.dtype.kind]}{8 * array.itemsize}"
        item = SubElement(section, "DataArray", type=kind, Name=name, format="binary")
        if array.ndim > 1:
            item.set("NumberOfComponents", str(array.shape[1]))
        item.text = _packed(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
    return section


def _packed(data: bytes) -> str:
    """A header with the count and the sizes of the blocks, then those; each part in base 64."""
    blocks = [zlib.compress(data[at : at + _BLOCK], 1) for at in range(0, len(data), _BLOCK)]
    header = [len(blocks), _BLOCK, (len(data) - 1) % _BLOCK + 1, *map(len, blocks)]
    return (b64encode(np.array(header, "<u8").tobytes()) + b64encode(b"".join(blocks))).decode()
