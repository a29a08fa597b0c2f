"""`read_mesh`, and the formats that are left to meshio."""

import contextlib
import io
import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from msfem.exceptions import InputError
from msfem.readers.meshes.abaqus import read_abaqus
from msfem.readers.meshes.exodus import read_exodus
from msfem.readers.meshes.gmsh import read_gmsh
from msfem.readers.meshes.med import read_med
from msfem.readers.meshes.parts import SHAPES, Cells, Parts
from msfem.readers.reading import reading

_OWN = {".msh": read_gmsh, ".inp": read_abaqus, ".med": read_med, ".rmed": read_med}
_OWN |= dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), read_exodus)
# The cell data in which meshio hands on the numbers of groups.
_TAGS = re.compile(r"gmsh:physical|\w+:(ref|tag|material)|netgen:index|CellEntityIds")


def read_mesh(path: str | PathLike[str]) -> Any:
    """A scikit-fem mesh from gmsh, Abaqus, MED or Exodus, or from any other file that meshio reads.

    Groups become `mesh.boundaries` and `mesh.subdomains`; one without a name goes by its number.
    Unused nodes are dropped, and so is z on a plane mesh.
    """
    with reading(path) as file:
        with file.open("rb") as stream:
            is_gmsh = stream.read(11) == b"$MeshFormat"
        read = read_gmsh if is_gmsh else _OWN.get(file.suffix.lower(), _read_with_meshio)
        return read(file).mesh()


def _read_with_meshio(path: Path) -> Parts:
    import meshio

    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(io.StringIO()):
            source = meshio.read(path)
    except (ImportError, MemoryError, PermissionError):
        raise
    except (Exception, SystemExit) as error:  # it may print the cause, and exit
        cause = " ".join(said.getvalue().split()) or repr(error)
        raise InputError(f"meshio fails on it ({cause}); try gmsh's format") from None
    parts = Parts(source.points, node_sets=dict(source.point_sets))
    tags = [
        list(map(np.abs, values)) if key == "gmsh:physical" else values  # a sign is an orientation
        for key, values in source.cell_data.items()
        if _TAGS.fullmatch(key)
    ]
    for index, block in enumerate(source.cells):
        if (kind := block.type.rstrip("0123456789")) not in SHAPES or kind.startswith("poly"):
            raise InputError(f"it has {block.type} cells, which are not supported")
        known = {
            int(v[0]): k
            for k, v in source.field_data.items()
            if np.shape(v) == (2,) and v[1] == block.dim
        }
        groups = {
            known.get(tag, str(tag)): np.flatnonzero(own[index] == tag)
            for own in tags
            for tag in np.unique(own[index][own[index] > 0]).astype(int).tolist()
        }
        for name, rows in source.cell_sets.items():
            if not name.startswith("gmsh:") and rows[index] is not None and len(rows[index]):
                groups[name] = rows[index]
        parts.blocks.append(Cells(kind, block.data, groups))
    return parts
