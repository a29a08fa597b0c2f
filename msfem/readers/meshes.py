"""Reading meshes, with their named and numbered parts."""

import re
import tempfile
import warnings
from collections import defaultdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import skfem

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.readers.reading import reading
from msfem.readers.text import read_text

# By meshio's name: scikit-fem's class, its order of the corners, and the corners of a facet.
_KINDS = {
    "triangle": (skfem.MeshTri, [0, 1, 2], 2),
    "quad": (skfem.MeshQuad, [0, 1, 2, 3], 2),
    "tetra": (skfem.MeshTet, [0, 1, 2, 3], 3),
    "hexahedron": (skfem.MeshHex, [0, 4, 3, 1, 7, 5, 2, 6], 4),
}


def read_mesh(path: str | PathLike[str]) -> Any:
    """A scikit-fem mesh from a gmsh file, or any other that meshio reads.

    Physical groups become `mesh.boundaries` and `mesh.subdomains`; one without a name goes by its
    number. Unused nodes are dropped, and so is z on a plane mesh.
    """
    import meshio

    with reading(path) as file:
        source = _read_gmsh(file) if file.suffix.lower() == ".msh" else meshio.read(file)
        dim = max((block.dim for block in source.cells if len(block)), default=0)
        mesh_type, order, facet_corners = _KINDS[_kind(source, dim)]
        listed = np.vstack([b.data[:, order] for b in source.cells if b.dim == dim and len(b)])
        # gmsh's older format lists a cell once for each group that holds it.
        repeats = _matches(listed, listed)
        first, number = np.unique(repeats, return_inverse=True)
        used, cells = np.unique(listed[first], return_inverse=True)
        points = source.points[used]
        if np.ptp(points[:, dim:], axis=0).sum() > 1e-9 * np.ptp(points, axis=0).max():
            raise InputError("it is a surface in 3D; only meshes in the xy plane and volumes work")
        arrays = points[:, :dim].T, cells.reshape(len(first), -1).T
        mesh = mesh_type(*map(np.ascontiguousarray, arrays))
        subdomains = {name: np.unique(number[rows]) for name, rows in _groups(source, dim).items()}
        mesh = mesh.with_subdomains(subdomains) if subdomains else mesh
        if not (groups := _groups(source, dim - 1)):
            return mesh
        sides = np.vstack([b.data[:, :facet_corners] for b in source.cells if b.dim == dim - 1])
        facet = _matches(sides, used[mesh.facets.T])
        if stray := [name for name, rows in groups.items() if (facet[rows] < 0).any()]:
            warnings.warn(
                f"parts of {', '.join(stray)} touch no cell, and are left out", stacklevel=2
            )
        return mesh.with_boundaries(
            {k: np.setdiff1d(facet[rows], [-1]) for k, rows in groups.items()}
        )


def _read_gmsh(file: Path) -> Any:
    import meshio

    with file.open("rb") as stream:
        if re.match(rb"\$\w+\r?\n", stream.read(32)):
            return meshio.gmsh.read(file)
    # An editor has saved it again, with a byte-order mark or other line ends.
    text = read_text(file).lstrip()
    if not text.startswith("$"):
        raise InputError("it is not a gmsh file, which starts with $MeshFormat")
    with tempfile.TemporaryDirectory() as folder:
        (plain := Path(folder, "plain.msh")).write_bytes(text.encode())
        return meshio.gmsh.read(plain)


def _kind(source: Any, dim: int) -> str:
    counts: dict[str, int] = defaultdict(int)
    for block in source.cells:
        if block.dim == dim and len(block):
            counts[block.type] += len(block)
    found = " and ".join(f"{count} {name}" for name, count in counts.items()) or "no"
    if len(counts) > 1:
        raise InputError(f"it has mixed cells, {found}; mesh it with one kind")
    name = next(iter(counts), "")
    if (kind := name.rstrip("0123456789")) not in _KINDS:
        raise InputError(
            f"it has {found} cells, not one of {', '.join(_KINDS)}; "
            "gmsh only saves the cells that are in a physical group"
        )
    if kind != name:
        warnings.warn(f"only the corners of the {name} cells are used", stacklevel=2)
    return kind


def _groups(source: Any, dim: int) -> dict[str, Array]:
    """The members of each group of that dimension, as rows of its cell blocks stacked."""
    names = {
        int(v[0]): k for k, v in source.field_data.items() if np.shape(v) == (2,) and v[1] == dim
    }
    tags = source.cell_data.get("gmsh:physical")
    members, start = defaultdict(list), 0
    for index, block in enumerate(source.cells):
        if block.dim != dim:
            continue
        for tag in np.unique(tags[index]).tolist() if tags else ():
            if tag != 0:
                members[names.get(tag, str(tag))].append(start + np.flatnonzero(tags[index] == tag))
        for name, rows in source.cell_sets.items():
            if not name.startswith("gmsh:") and rows[index] is not None and len(rows[index]):
                members[name].append(start + np.asarray(rows[index], dtype=int))
        start += len(block)
    return {name: np.concatenate(rows) for name, rows in members.items()}


def _matches(wanted: Array, known: Array) -> Array:
    """For each row of `wanted`, the first row of `known` with the same nodes, or −1."""
    rows = np.sort(np.vstack([known, wanted]), axis=1)
    _, first, group = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    found = first[group.ravel()[len(known) :]]
    return np.where(found < len(known), found, -1)
