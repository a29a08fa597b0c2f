"""Exodus II files, with their blocks and their sets of elements, sides and nodes."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.limits import check_count
from msfem.readers.meshes.parts import PLANE_SIDES, Cells, Parts
from msfem.readers.netcdf import dataset

_KINDS = {"TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "HEX": "hexahedron"}
_KINDS |= {"WED": "wedge", "PYR": "pyramid", "SPH": "vertex", "CIR": "vertex"}
_KINDS |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "line")
_SIDES = PLANE_SIDES | {
    "tetra": ["013", "123", "032", "021"],
    "hexahedron": ["0154", "1265", "2376", "0473", "0321", "4567"],
}


def read_exodus(path: Path) -> Parts:
    """The mesh; a block or set without a name goes by its id."""
    with dataset(path, "reading an Exodus file") as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        variables = file.variables

        def read(name: str) -> Array:
            check_count(variables[name].shape)
            return np.asarray(variables[name][:])

        axes = [read(name) for name in ("coordx", "coordy", "coordz") if name in variables]
        if not (axes or "coord" in variables):
            raise InputError("it is a NetCDF file without an Exodus mesh")
        labels = read("coor_names").tobytes().lower() if "coor_names" in variables else b""
        parts, shells = Parts(np.transpose(axes or read("coord"))), []
        if re.match(rb"(r|radius|radial)[\0 ]", labels + b" "):
            parts.revolved = "the name of its first coordinate"
        for number, name in _named(file, "eb", "connect"):
            code = variables[f"connect{number}"].elem_type.upper()
            if code[:3] not in _KINDS:
                raise InputError(f"its elements of type {code} are not supported")
            nodes = read(f"connect{number}") - 1
            kind = "triangle" if code == "SHELL" and nodes.shape[1] == 3 else _KINDS[code[:3]]
            parts.blocks.append(Cells(kind, nodes, {name: np.arange(len(nodes))}))
            shells.append("SHELL" in code or (kind == "triangle" and parts.points.shape[1] == 3))
        taken = {name for block in parts.blocks for name in block.groups}
        for number, name in _named(file, "els", "elem_els"):
            name = _apart(name, taken, "elements")
            parts.blocks = list(_with_set(name, read(f"elem_els{number}") - 1, parts.blocks))
        blocks = list(parts.blocks)
        for number, name in _named(file, "ss", "elem_ss"):
            parts.blocks += _sides(
                name, read(f"elem_ss{number}") - 1, read(f"side_ss{number}"), blocks, shells
            )
        taken = {name for block in parts.blocks[len(blocks) :] for name in block.groups}
        for number, name in _named(file, "ns", "node_ns"):
            parts.node_sets[_apart(name, taken, "nodes")] = read(f"node_ns{number}") - 1
        if others := [*_named(file, "fs", "face_fs"), *_named(file, "es", "edge_es")]:
            names = ", ".join(name for _, name in others)
            warn(f"the face and edge sets {names} are left out; save them as side sets")
    return parts


def _apart(name: str, taken: set[str], kind: str) -> str:
    """Return a distinct name for a set, since each kind of set has ids of its own."""
    return f"{kind} {name}" if name in taken and name.isdigit() else name


def _with_set(name: str, elements: Array, blocks: list[Cells]) -> Iterator[Cells]:
    for block in blocks:
        own = (elements >= 0) & (elements < len(block.nodes))
        yield block._replace(groups={**block.groups, name: elements[own]})
        elements = elements[~own] - len(block.nodes)
    if len(elements):
        raise InputError(f"it is damaged: the set {name} has elements that it does not list")


def _named(file: Any, prefix: str, content: str) -> Iterator[tuple[int, str]]:
    """The place and the name of each block or set of one kind that is not empty."""
    variables = file.variables
    places = sorted(int(k[len(content) :]) for k in variables if k.removeprefix(content).isdigit())
    for place in places:
        name = (
            variables[f"{prefix}_names"][place - 1].tobytes()
            if f"{prefix}_names" in variables
            else b""
        )
        number = (
            variables[f"{prefix}_prop1"][place - 1] if f"{prefix}_prop1" in variables else place
        )
        yield place, name.partition(b"\0")[0].decode("utf-8", "replace").strip() or str(number)


def _sides(
    name: str, elements: Array, sides: Array, blocks: list[Cells], shells: list[bool]
) -> Iterator[Cells]:
    start, found = 0, 0
    for block, is_shell in zip(blocks, shells, strict=True):
        own = (elements >= start) & (elements < start + len(block.nodes))
        # The first two sides of a shell are its faces.
        for side, corners in enumerate(_SIDES.get(block.kind, ()), 3 if is_shell else 1):
            rows = elements[own & (sides == side)] - start
            yield block.sides(name, rows, list(map(int, corners)))
            found += len(rows)
        start += len(block.nodes)
    if found < len(elements):
        raise InputError(f"the side set {name} holds sides that are no facets of usable cells")
