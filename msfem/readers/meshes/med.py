"""MED files. Each element has a family, and each family some groups."""

from pathlib import Path
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.optional import require
from msfem.readers.limits import check_count
from msfem.readers.meshes.parts import Cells, Parts
from msfem.readers.units import in_one_unit, metres_in

_KINDS = {
    "PO1": "vertex",
    "SE": "line",
    "TR": "triangle",
    "QU": "quad",
    "TE": "tetra",
    "T10": "tetra",
}
_KINDS |= {"HE": "hexahedron", "H2": "hexahedron", "PE": "wedge", "P15": "wedge", "P18": "wedge"}
_KINDS |= {"PY": "pyramid", "P13": "pyramid"}
_SYSTEMS = {1: "cylindrical", 2: "spherical"}
_NAME_BYTES, _UNIT_BYTES = 80, 16


def read_med(path: Path) -> Parts:
    """The only mesh of a file, with its groups of elements and of nodes."""
    with require("h5py", "reading a MED file").File(path, "r") as file:
        names = list(file.get("ENS_MAA", ()))
        if len(names) != 1:
            raise InputError(f"it must hold one MED mesh, but has: {', '.join(names) or 'none'}")
        whole = file["ENS_MAA"][names[0]]
        mesh = whole if "NOE" in whole else whole[min(whole)]  # its first step
        if "MAI" not in mesh or "COO" not in mesh["NOE"]:
            raise InputError(f"the mesh {names[0]} is structured or empty, which is not supported")
        families = whole["FAS"] if "FAS" in whole else file.get(f"FAS/{names[0]}", {})
        if mesh is not whole and (steps := len(set(whole) - {"FAS"})) > 1:
            warn(f"the mesh {names[0]} changes over {steps} steps, of which the first is read")
        points = _cartesian(_table(mesh["NOE/COO"]), whole.attrs)
        parts = Parts(points, node_sets=_groups(mesh["NOE"], families.get("NOEUD", {})))
        for code, block in mesh["MAI"].items():
            if not (kind := _KINDS.get(code) or _KINDS.get(code[:2])):
                raise InputError(f"its elements of type {code} are not supported")
            parts.blocks.append(
                Cells(kind, _table(block["NOD"]) - 1, _groups(block, families.get("ELEME", {})))
            )
    return parts


def _cartesian(points: Array, attributes: Any) -> Array:
    """Return the coordinates with one unit on all axes."""
    if system := _SYSTEMS.get(int(attributes.get("REP", 0))):
        raise InputError(f"its coordinates are {system}, which is not supported")
    listed = attributes.get("UNI", b"")
    listed = listed.decode("latin-1") if isinstance(listed, bytes) else str(listed)
    units = [listed[_UNIT_BYTES * k :][:_UNIT_BYTES].strip("\0 ") for k in range(points.shape[1])]
    if not all(map(metres_in, units)):
        return points
    return points * in_one_unit([1.0] * len(units), units)


def _table(data: Any) -> Array:
    check_count(data.shape)
    return np.asarray(data[()]).reshape(data.attrs["NBR"], -1, order="F")


def _groups(block: Any, families: Any) -> dict[str, Array]:
    numbers: dict[str, list[int]] = {}
    for family in families.values():
        listed = np.asarray(family["GRO/NOM"][()]).tobytes() if "GRO" in family else b""
        for start in range(0, len(listed), _NAME_BYTES):
            name = (
                listed[start : start + _NAME_BYTES].partition(b"\0")[0].decode("utf-8", "replace")
            )
            numbers.setdefault(name.strip(), []).append(family.attrs["NUM"])
    own = block["FAM"][()] if "FAM" in block else []
    groups = {name: np.flatnonzero(np.isin(own, wanted)) for name, wanted in numbers.items()}
    return {name: rows for name, rows in groups.items() if len(rows)}
