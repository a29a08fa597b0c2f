"""gmsh's formats 2 and 4, as text or binary. meshio loses groups that overlap or are reversed."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.meshes.gmsh_numbers import Numbers
from msfem.readers.meshes.parts import SHAPES, Cells, Parts, node_rows, warn_of_links
from msfem.readers.text import read_text

# By kind, the number of nodes of each of gmsh's element types.
_NODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 99: 32},
    "wedge": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
_TYPES = {number: (kind, count) for kind, own in _NODES.items() for number, count in own.items()}
_OF_ONE_MESH = ("PhysicalNames", "Entities", "Nodes", "Elements")

Block = tuple[str, Array, dict[int, Array]]  # the kind, the nodes, and the rows by group


def read_gmsh(path: Path) -> Parts:
    """The nodes, the elements and their physical groups."""
    data = path.read_bytes()
    if not re.match(rb"\$MeshFormat\s+\S+ 1 ", data):  # an editor may have saved it again
        data = read_text(path).lstrip().encode()
    sections: dict[str, bytes] = {}
    for name, content in _sections(data):
        if sections.setdefault(name, content) != content and name in _OF_ONE_MESH:
            raise InputError(f"it has several ${name}, as of several meshes; save it again in gmsh")
    header = re.match(
        rb"\s*([24])(\.\d)?\s+([01])\s+([48])[ \r]*\n(.{4})?", sections.get("MeshFormat", b""), re.S
    )
    if not header:
        raise InputError("it is not in gmsh's format 2 or 4, which start with $MeshFormat")
    order = None if header[3] == b"0" else "<" if header[5] == b"\1\0\0\0" else ">"

    def numbers(name: str) -> Numbers:
        if name not in sections:
            raise InputError(f"it has no ${name}")
        return Numbers(sections[name], f"${name}", order, int(header[4]))

    if header[1] == b"2":
        if "ParametricNodes" in sections:
            raise InputError("$ParametricNodes is not supported; save it without them, or as 4.1")
        nodes = numbers("Nodes")
        tags, points = nodes.rows(nodes.leading_count(), "i", "3f")
        blocks = list(_elements_2(elements := numbers("Elements")))
    else:
        is_old, groups = header[2] != b".1", dict[tuple[int, int], set[int]]()
        if "Entities" in sections:
            groups = dict(_entities(numbers("Entities"), is_old, is_partitioned=False))
        shares = {}
        if "PartitionedEntities" in sections:
            shares = dict(_entities(numbers("PartitionedEntities"), is_old, is_partitioned=True))
        tags, points = _nodes_4(nodes := numbers("Nodes"), is_old)
        listed = list(_elements_4(elements := numbers("Elements"), is_old, groups | shares))
        blocks = [block for _, block in listed]
        _warn_of_missing_partitions(shares, {entity for entity, _ in listed})
    nodes.finish()
    elements.finish()
    if sections.get("Periodic", b"").strip(b"0\0 \t\r\n"):
        warn_of_links("$Periodic")
    return _parts(tags.ravel(), points, blocks, sections.get("PhysicalNames", b""))


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    opening, at = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.M), 0
    while found := opening.search(data, at):
        if (at := data.find(b"$End" + found[1], found.end())) < 0:
            if found[1] in (b"NOD", b"ELM"):
                return
            raise InputError(f"it is damaged: ${found[1].decode()} has no end")
        yield found[1].decode(), data[found.end() : at]
        at += 1


def _parts(tags: Array, points: Array, blocks: list[Block], listed: bytes) -> Parts:
    entries = re.findall(r'(\d)\s+(\d+)\s+"(.*)"', listed.decode("utf-8", "replace"))
    names = {(int(dim), int(tag)): name for dim, tag, name in entries if name}
    every = np.concatenate([np.zeros(0, dtype=int), *(nodes.ravel() for _, nodes, _ in blocks)])
    found, parts, start = node_rows(tags, points, every), Parts(points), 0
    for kind, nodes, groups in blocks:
        named: dict[str, Array] = {}
        for tag, rows in groups.items():
            name = names.get((SHAPES[kind][0], tag), str(tag))
            named[name] = np.append(named.get(name, rows[:0]), rows)
        own, start = found[start : start + nodes.size].reshape(nodes.shape), start + nodes.size
        parts.blocks.append(Cells(kind, own, named))
    return parts


def _type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise InputError(f"gmsh's element type {number} is not supported")
    return _TYPES[number]


def _elements_2(numbers: Numbers) -> Iterator[Block]:
    count = numbers.leading_count()
    runs = list(_binary_runs(numbers, count) if numbers.is_binary else _text_runs(numbers, count))
    for kind, tags, nodes in runs:
        physical = np.abs(tags[:, 0]) if tags.size else np.zeros(0, dtype=int)
        yield (
            kind,
            nodes,
            {tag: np.flatnonzero(physical == tag) for tag in np.setdiff1d(physical, [0]).tolist()},
        )


def _text_runs(numbers: Numbers, count: int) -> Iterator[tuple[str, Array, Array]]:
    """A line has the element's number, type, count of tags, tags and nodes."""
    lengths = np.array([*map(len, map(bytes.split, numbers.data.split(b"\n")))])
    lengths = lengths[lengths > 0][1:]
    if len(lengths) != count or (lengths < 4).any():
        raise InputError("it is damaged: $Elements does not hold what it states")
    values, starts = numbers.rows(lengths.sum(), "i")[0].ravel(), np.cumsum(lengths) - lengths
    forms = np.column_stack([values[starts + 1], values[starts + 2], lengths])
    for form in np.unique(forms, axis=0):
        (kind, nodes), (_, tags, length) = _type(form[0]), form
        if length != 3 + tags + nodes or tags < 0:
            raise InputError(f"it is damaged: a {kind} in $Elements has a wrong number of nodes")
        table = values[starts[(forms == form).all(axis=1), None] + np.arange(3, length)]
        yield kind, table[:, :tags], table[:, tags:]


def _binary_runs(numbers: Numbers, left: int) -> Iterator[tuple[str, Array, Array]]:
    """A header has a type, a count of elements and a count of tags. gmsh writes one for each."""
    while left > 0:
        start, header = numbers.at, numbers.one("3i")
        (kind, nodes), count, tags = _type(header[0]), header[1], header[2]
        if count < 1 or not 0 <= tags < 1000:
            raise InputError("it is damaged: $Elements has an impossible header")
        width = 1 + tags + nodes
        (table,) = numbers.rows(count, f"{width}i")
        if count == 1:
            numbers.at, room = start, (len(numbers.data) - start) // (4 * (3 + width))
            headers, table = numbers.rows(min(left, room, 4096), "3i", f"{width}i")
            count = int(np.append((headers == header).all(axis=1), False).argmin())
            numbers.at, table = start + 4 * (3 + width) * count, table[:count]
        left -= count
        yield kind, table[:, 1 : 1 + tags], table[:, 1 + tags :]


def _entities(
    numbers: Numbers, is_old: bool, is_partitioned: bool
) -> Iterator[tuple[tuple[int, int], set[int]]]:
    """The groups of each entity. A minus sign only says that it is reversed in one."""
    if is_partitioned:
        numbers.rows(numbers.one("2s")[1], "2i")
    for dim, count in enumerate(numbers.one("4s")):
        for _ in range(count):
            (tag,), parent = numbers.one("i"), dim
            if is_partitioned:
                parent = numbers.one("2i")[0]
                numbers.counted()
            numbers.one("6f" if dim or is_old else "3f")
            groups = set(map(abs, numbers.counted()))
            yield (dim, tag), groups if parent == dim else set()
            if dim:
                numbers.counted()


def _nodes_4(numbers: Numbers, is_old: bool) -> tuple[Array, Array]:
    tags, points = [np.zeros((0, 1), dtype=int)], [np.zeros((0, 3))]
    for _ in range(numbers.one("2s" if is_old else "4s")[0]):
        first, second, is_parametric, count = numbers.one("3i", "s")
        coordinates = f"{3 + bool(is_parametric) * np.clip(second if is_old else first, 0, 3)}f"
        if is_old:
            own, table = numbers.rows(count, "i", coordinates)
        else:
            (own,), (table,) = numbers.rows(count, "s"), numbers.rows(count, coordinates)
        tags.append(own)
        points.append(table[:, :3])
    return np.vstack(tags), np.vstack(points)


def _elements_4(
    numbers: Numbers, is_old: bool, groups: dict[tuple[int, int], set[int]]
) -> Iterator[tuple[tuple[int, int], Block]]:
    """Return each block with the dimension and the tag of its entity."""
    for _ in range(numbers.one("2s" if is_old else "4s")[0]):
        first, second, number, count = numbers.one("3i", "s")
        kind, nodes = _type(number)
        (table,) = numbers.rows(count, f"{1 + nodes}{'i' if is_old else 's'}")
        entity = (second, first) if is_old else (first, second)
        own = sorted(groups.get(entity, ()))
        yield entity, (kind, table[:, 1:], dict.fromkeys(own, np.arange(count)))


def _warn_of_missing_partitions(
    shares: dict[tuple[int, int], set[int]], meshed: set[tuple[int, int]]
) -> None:
    """A file for one partition lists the entities of all, but has elements only in its own."""
    dim = max((entity[0] for entity in meshed), default=0)
    is_grouped = any(shares.values())  # then gmsh saves no cell outside the groups
    expected = {e for e, groups in shares.items() if e[0] == dim and (groups or not is_grouped)}
    if expected - meshed:
        warn("it holds only some partitions of its mesh; save that without PartitionSplitMeshFiles")
