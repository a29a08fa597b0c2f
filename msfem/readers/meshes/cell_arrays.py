"""The groups and blanked cells that formats such as VTK and XDMF keep in arrays on the cells."""

import re
from collections.abc import Mapping

import numpy as np

from msfem.arrays import Array
from msfem.readers.meshes.parts import USABLE, Cells

GHOSTS = "vtkGhostType"

# The numbers of groups, of which 0 is no group.
_TAGS = re.compile(r"gmsh:physical|\w+:(ref|tag|material)|netgen:index|CellEntityIds")
# The numbers of materials, as OpenGeoSys, MFEM, SfePy, libMesh, Elmer and FEniCS name them.
_MATERIALS = re.compile(
    r"(mat|material|region|subdomain|block|elementblock|geometry)s?[_ ]?(ids?)?|attribute"
    r"|physical_region|cell_(tags|markers)|name_to_read",
    re.I,
)
_SCIKIT_FEM = re.compile(r"skfem:([sb]):(.+)")
_LEFT_OUT_CELL = 1 | 8 | 32  # VTK's flags of a duplicate, a refined and a hidden cell
_HIDDEN_POINT = 2


def is_meaningful(name: str) -> bool:
    """Return whether an array of this name says something about the mesh itself."""
    patterns = (_TAGS, _MATERIALS, _SCIKIT_FEM)
    return name in (GHOSTS, "vtkGhostLevels") or any(each.fullmatch(name) for each in patterns)


def labelled_blocks(
    cells: Cells,
    arrays: Mapping[str, Array],
    point_flags: Array | None = None,
    names: Mapping[int, str] = {},
) -> list[Cells]:
    """Return the cells that are not blanked, with their groups, and then any named sides.

    Args:
        arrays: By name, a value for each cell. Only whole numbers count.
        point_flags: The ghost array of the points.
        names: The names of groups by their numbers.
    """
    count = len(cells.nodes)
    labels = {
        name: np.ravel(values).astype(np.int64)
        for name, values in arrays.items()
        if is_meaningful(name) and np.size(values) == count and (np.mod(values, 1) == 0).all()
    }
    is_kept = (labels.get(GHOSTS, np.zeros(count, dtype=int)) & _LEFT_OUT_CELL) == 0
    is_kept &= labels.get("vtkGhostLevels", 0) == 0
    if point_flags is not None:
        is_kept &= ~(np.ravel(point_flags).astype(int)[cells.nodes] & _HIDDEN_POINT).any(axis=1)
    labels = {name: values[is_kept] for name, values in labels.items()}
    place = np.cumsum(is_kept) - 1
    groups = {name: place[rows][is_kept[rows]] for name, rows in cells.groups.items()}
    block, sides = Cells(cells.kind, cells.nodes[is_kept], groups | _numbered(labels, names)), []
    for found, values in ((_SCIKIT_FEM.fullmatch(name), v) for name, v in labels.items()):
        if found and found[1] == "s":
            block = block._replace(groups={**block.groups, found[2]: np.flatnonzero(values)})
        elif found and block.kind in USABLE:
            sides += _flagged_sides(block, found[2], values)
    return [block, *sides]


def _numbered(labels: dict[str, Array], names: Mapping[int, str]) -> dict[str, Array]:
    """Return the groups by number. Those of any array but the first get its name in front."""
    materials = sorted(filter(_MATERIALS.fullmatch, labels), key=lambda k: "mat" not in k.lower())
    keys = [*filter(_TAGS.fullmatch, labels), *materials]
    groups = {}
    for key in keys:
        values = np.abs(labels[key]) if key == "gmsh:physical" else labels[key]  # signs orient
        order = np.argsort(values, kind="stable")
        numbers, starts = np.unique(values[order], return_index=True)
        for number, rows in zip(numbers.tolist(), np.split(order, starts[1:]), strict=False):
            if number > 0 or not _TAGS.fullmatch(key):
                groups[names.get(number, str(number)) if key == keys[0] else f"{key} {number}"] = (
                    rows
                )
    return groups


def _flagged_sides(cells: Cells, name: str, flags: Array) -> list[Cells]:
    """Return a boundary as scikit-fem saves it, with a bit for each side of each cell."""
    mesh_type, order = USABLE[cells.kind]
    return [
        cells.sides(name, np.flatnonzero(flags >> side & 1), [order[k] for k in corners])
        for side, corners in enumerate(mesh_type.elem.refdom.facets)
    ]
