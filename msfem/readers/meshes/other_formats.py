"""The formats that are left to meshio, with checks for what it would pass over in silence."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from msfem.exceptions import InputError, warn
from msfem.readers.meshes.cell_arrays import GHOSTS, labelled_blocks
from msfem.readers.meshes.parts import SHAPES, Cells, Parts, warn_of_links

_NASTRAN, _TECPLOT = (".bdf", ".fem", ".nas"), (".dat", ".tec")
# By suffix, the lines that meshio skips although they add to the mesh or move it.
_UNREAD = {
    _NASTRAN: r"^(INCLUDE|GRDSET|BEGIN +SUPER|CQUADX\w*|CTRAX3|CTRIAX|CPLST[NS]\d|CQUAD)\b",
    _TECPLOT: r"^[ \t]*ZONE\b(?s:.*?)^[ \t]*(ZONE)\b",
    (".su2",): r"^[ \t]*(NZONE) *= *(?!1\b)\d",
}


def read_with_meshio(path: Path) -> Parts:
    """Return the mesh, with the groups that meshio hands on as sets or as arrays on the cells."""
    suffix = path.suffix.lower()
    patterns = [pattern for suffixes, pattern in _UNREAD.items() if suffix in suffixes]
    text = path.read_text("latin-1") if patterns else ""
    if patterns and (found := re.search(patterns[0], text, re.M | re.I)):
        raise InputError(f"its {found[1]} is not supported; save it as one mesh in gmsh's format")
    source = _read(path)
    if "netgen:identifications" in (source.info or {}):
        warn_of_links("identifications")
    parts = Parts(source.points, node_sets=dict(source.point_sets))
    if suffix in _NASTRAN:
        _check_nastran(source)
        if found := re.search(r"^(CTRI?AX6)\b", text, re.M):
            parts.revolved = f"its {found[1]} elements"
    # Only in FLAC3D's format does meshio number the members of a set through all blocks.
    starts = np.cumsum([0, *map(len, source.cells)]) * (suffix == ".f3grid")
    markers = _su2_markers(text) if suffix == ".su2" else {}
    for index, block in enumerate(source.cells):
        if (kind := block.type.rstrip("0123456789")) not in SHAPES or kind.startswith("poly"):
            raise InputError(f"it has {block.type} cells, which are not supported")
        names = markers | {
            int(entry[0]): name
            for name, entry in source.field_data.items()
            if np.shape(entry) == (2,) and entry[1] == block.dim
        }
        sets = {
            name: np.asarray(rows[index], dtype=int) - starts[index]
            for name, rows in source.cell_sets.items()
            if not name.startswith("gmsh:") and rows[index] is not None and len(rows[index])
        }
        arrays = {name: values[index] for name, values in source.cell_data.items()}
        flags = source.point_data.get(GHOSTS)
        parts.blocks += labelled_blocks(Cells(kind, block.data, sets), arrays, flags, names)
    return parts


def _read(path: Path) -> Any:
    import meshio

    said, complaints = io.StringIO(), io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(said),
            contextlib.redirect_stderr(complaints),
            np.errstate(over="ignore"),  # it tries a text STL file as a binary one first
        ):
            source = meshio.read(path)
    except (ImportError, MemoryError, PermissionError):
        raise
    except (Exception, SystemExit) as error:  # it may print the cause, and exit
        cause = " ".join(said.getvalue().split()) or repr(error)
        raise InputError(f"meshio fails on it ({cause}); try gmsh's format") from None
    plain = " ".join(re.sub(r"\x1b\[[\d;]*m", "", complaints.getvalue()).split())
    if skipped := re.search(r"cells that meshio cannot handle \(type \d+\)", plain):
        raise InputError(f"it has {skipped[0]}; try VTK's format .vtu")
    if unknown := re.search(
        r"meshio doesn't know \w+ type|expected \d+ markers[^.]*?only \d+", plain
    ):
        warn(f"a part of the mesh may be missing: {unknown[0]}")
    return source


def _check_nastran(source: Any) -> None:
    if np.any(source.point_data.get("nastran:ref", 0)):
        raise InputError(
            "its GRID points refer to coordinate systems (CP), which are not supported; "
            "export them in the basic system"
        )


def _su2_markers(text: str) -> dict[int, str]:
    """Return the names of the markers by the numbers that meshio gives them in their place."""
    names, number = {}, 0
    for name in re.findall(r"^[ \t]*MARKER_TAG=[ \t]*(\S+)", text, re.M):
        number = int(name) if name.isdigit() else number + 1
        names[number] = name
    return names
