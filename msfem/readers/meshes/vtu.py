"""VTK's unstructured grids in XML, `.vtu` and `.pvtu`.

meshio keeps only the last piece, skips cells that it does not know, and fails on empty arrays.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.readers.meshes.cell_arrays import GHOSTS, is_meaningful, labelled_blocks
from msfem.readers.meshes.parts import SHAPES, Cells, Parts
from msfem.readers.meshes.vtk_xml import VtkXml

# By kind, VTK's numbers of its cell types. Those of higher order start with their corners.
_NUMBERS = {
    "vertex": (1, 2),
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quad": (8, 9, 23, 28, 30, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 33, 72),
    "wedge": (13, 26, 31, 32, 73),
    "pyramid": (14, 27),
}
_KINDS = {number: kind for kind, numbers in _NUMBERS.items() for number in numbers}
_OTHERS = {4: "polyline", 6: "triangle strip", 7: "polygon", 42: "polyhedron"}
_POLYGONS = {(7, 3): "triangle", (7, 4): "quad"}
_REORDERED = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels


def read_vtu(path: Path) -> Parts:
    """Return all pieces as one mesh, joined at the nodes that they share."""
    file = VtkXml(path)
    if file.root.get("type") == "PUnstructuredGrid":
        sources = [path.parent / each.attrib["Source"] for each in file.root.iterfind("*/Piece")]
        if lost := [source.name for source in sources if not source.is_file()]:
            raise InputError(f"its piece {lost[0]!r} was not found")
        pieces = [piece for source in sources for piece in _pieces(VtkXml(source))]
    else:
        pieces = list(_pieces(file))
    if not pieces:
        raise InputError("it has no cells")
    return pieces[0] if len(pieces) == 1 else _joined(pieces)


def _pieces(file: VtkXml) -> Iterator[Parts]:
    if (kind := file.root.get("type")) != "UnstructuredGrid":
        raise InputError(f"it is a VTK {kind}, not an unstructured grid")
    for piece in file.root.iterfind("UnstructuredGrid/Piece"):
        if count := int(piece.attrib["NumberOfCells"]):
            yield _piece(file, piece, count)


def _piece(file: VtkXml, piece: Any, count: int) -> Parts:
    def arrays(section: str, is_wanted: Any) -> dict[str, Array]:
        listed = piece.iterfind(f"{section}/DataArray")
        return {a.get("Name"): file.array(a) for a in listed if is_wanted(a.get("Name", ""))}

    points = file.array(piece.find("Points/DataArray"))
    points = points.reshape(int(piece.attrib["NumberOfPoints"]), -1).astype(float)
    cells = arrays("Cells", ("connectivity", "offsets", "types").__contains__)
    nodes, ends, types = (cells[k].astype(np.int64) for k in ("connectivity", "offsets", "types"))
    if not len(ends) == len(types) == count or ends[-1] != len(nodes):
        raise InputError("it is damaged: a piece does not hold the cells that it states")
    labels, sizes = arrays("CellData", is_meaningful), np.diff(ends, prepend=0)
    point_flags = arrays("PointData", GHOSTS.__eq__).get(GHOSTS)
    parts = Parts(points)
    for number, size in np.unique(np.column_stack([types, sizes])[types > 0], axis=0).tolist():
        rows = np.flatnonzero((types == number) & (sizes == size))
        table = nodes[ends[rows, None] - size + _REORDERED.get(number, np.arange(size))]
        own = {name: values[rows] for name, values in labels.items() if len(values) == count}
        parts.blocks += labelled_blocks(Cells(_kind(number, size), table, {}), own, point_flags)
    return parts


def _kind(number: int, size: int) -> str:
    if not (kind := _KINDS.get(number) or _POLYGONS.get((number, size))):
        name = _OTHERS.get(number, f"type {number}")
        raise InputError(f"it has {name} cells, which are not supported")
    if size < SHAPES[kind][1]:
        raise InputError(f"it is damaged: a {kind} has {size} nodes")
    return kind


def _joined(pieces: list[Parts]) -> Parts:
    """Return the pieces as one. Nodes that coincide only within a piece stay apart: a crack."""
    points, counts = np.vstack([each.points for each in pieces]), [len(e.points) for e in pieces]
    owner = np.repeat(np.arange(len(pieces)), counts)
    _, first, place = np.unique(points, axis=0, return_index=True, return_inverse=True)
    first = first[place.ravel()]
    is_shared = np.isin(first, first[owner != owner[first]])
    numbers = np.split(np.where(is_shared, first, np.arange(len(points))), np.cumsum(counts)[:-1])
    blocks = [
        block._replace(nodes=number[block.nodes])
        for piece, number in zip(pieces, numbers, strict=True)
        for block in piece.blocks
    ]
    return Parts(points, blocks)
