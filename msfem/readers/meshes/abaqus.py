"""Abaqus input files: nodes, elements, sets and surfaces, in parts and their instances."""

import copy
import re
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.limits import check_count
from msfem.readers.meshes.abaqus_cards import Card, cards
from msfem.readers.meshes.parts import PLANE_SIDES, Cells, Parts, node_rows
from msfem.readers.text import NUMBER, numbers_in, to_float, whole

# Families of element types, whose number is that of their nodes, and the kind for each number.
_FAMILIES = {
    r"(?:C|DC|DCC|AC|EC|FC|QC?)3D(\d+)": {
        4: "tetra",
        10: "tetra",
        5: "pyramid",
        6: "wedge",
        15: "wedge",
    }
    | dict.fromkeys((8, 20, 27), "hexahedron"),
    r"(?:CPS|CPEG?|CGAX|(?:C|DC|DCC|AC)(?:AX|2D)|(?:SF)?M3D|R3D|STRI|D?S)(\d)": {
        3: "triangle",
        6: "triangle",
    }
    | dict.fromkeys((4, 8, 9), "quad"),
    r"(?:T[23]D|DCC?1D|R2D)(\d)": {2: "line", 3: "line"},
}
_CONNECTORS = ("MASS", "ROTARYI", "HEATCAP", "SPRING", "DASHPOT", "CONN", "GAP", "DCOUP")
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_SECTIONS = ("SOLIDSECTION", "SHELLSECTION", "MEMBRANESECTION")  # each starts with a thickness
# These join, move, remove or add nodes or elements.
_UNAPPLIED = {
    name.replace(" ", ""): name
    for name in (
        *("TIE", "MPC", "EQUATION", "CONTACT PAIR", "EMBEDDED ELEMENT", "MODEL CHANGE"),
        *("IMPERFECTION", "IMPORT", "NODAL THICKNESS", "SYMMETRIC MODEL GENERATION"),
    )
}
_SIDES = PLANE_SIDES | {
    "tetra": ["012", "031", "132", "230"],
    "hexahedron": ["0123", "4765", "0451", "1562", "2673", "3740"],
}

Sets = dict[str, Array]  # by the name in capitals, some of the file's numbers


class _Body:
    """A part, an instance of one, or all that is outside them."""

    def __init__(self) -> None:
        self.numbers, self.points = np.zeros(0, dtype=int), np.zeros((0, 3))
        self.elements: list[tuple[str, Array, Array]] = []  # the kind, the numbers and the nodes
        self.sets: dict[str, Sets] = {"NSET": {}, "ELSET": {}}
        self.faces: list[tuple[str, Array, int]] = []  # the name, the elements and their side
        self.own: set[str] = set()  # the names that a part has, and not the assembly

    def add(self, kind: str, name: str | None, members: Array) -> None:
        if name:
            known = self.sets[kind]
            known[name.upper()] = np.append(known.get(name.upper(), members[:0]), members)

    def move(self, card: Card) -> None:
        """Shift it, and then turn it about an axis."""
        for row in card.rows():
            numbers = numbers_in(" ".join(entry or "0" for entry in row), "*INSTANCE")
            if len(numbers) <= 3:
                self.points = self.points + np.pad(numbers, (0, 3 - len(numbers)))
            elif len(numbers) != 7:
                raise InputError("*INSTANCE needs a line of 3 numbers to shift, or of 7 to turn")
            elif numbers[6]:
                origin, axis = numbers[:3], numbers[3:6] - numbers[:3]
                turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * numbers[6], degrees=True)
                self.points = origin + turn.apply(self.points - origin)


class _Model:
    """Takes the cards of a file in turn."""

    def __init__(self) -> None:
        self._parts: dict[str, _Body] = {}
        self._body, self._instance = _Body(), Card("", {}, "")
        self._bodies, self._spelling = {"": self._body}, {"": ""}
        self._open: list[str] = []

    def take(self, card: Card) -> None:
        name, options = card.name, card.options
        for key in ("NAME", "NSET", "ELSET"):
            self._spelling.setdefault(options.get(key, "").upper(), options.get(key, ""))
        if name in _GENERATORS and card.data.strip():
            raise InputError(f"*{name} is not supported; write the nodes and elements out")
        if name in ("PART", "ASSEMBLY", "INSTANCE"):
            self._open.append(name)
        elif self._open and name == f"END{self._open[-1]}":
            self._open.pop()
        if name == "PART":
            self._body = self._parts[card.option("NAME").upper()] = _Body()
        elif name == "INSTANCE":
            if (part := self._parts.get(card.option("PART").upper())) is None:
                raise InputError(f"*INSTANCE names the unknown part {card.option('PART')!r}")
            self._body = self._bodies[card.option("NAME").upper()] = copy.deepcopy(part)
            self._instance = card
        elif name in ("ENDPART", "ENDINSTANCE"):
            self._close(is_instance=name == "ENDINSTANCE")
        elif name == "NODE":
            self._nodes(card)
        elif name == "ELEMENT":
            self._elements(card)
        elif name in ("NSET", "ELSET"):
            self._set(card)
        elif name == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            self._surface(card)

    def parts(self) -> Parts:
        """All instances together. A name that several parts have gets its instance in front."""
        if self._open:
            raise InputError(f"it is damaged: *{self._open[-1]} has no end")
        if len(self._parts) > 1 and len(self._bodies) == 1:
            names = ", ".join(self._spelling[name] for name in self._parts)
            raise InputError(f"no *INSTANCE places its parts {names}")
        bodies = self._bodies if len(self._bodies) > 1 else self._bodies | self._parts
        counts = Counter(name for body in bodies.values() for name in body.own)
        parts, start = Parts(np.vstack([body.points for body in bodies.values()])), 0
        is_assembly = sum(bool(body.elements) for body in bodies.values()) > 1
        for key, body in bodies.items():
            shared = {name for name in body.own if counts[name] > 1}
            self._add_to(parts, body, start, self._spelling[key], shared, is_assembly)
            start += len(body.points)
        return parts

    def _add_to(
        self,
        parts: Parts,
        body: _Body,
        start: int,
        instance: str,
        shared: set[str],
        is_assembly: bool,
    ) -> None:
        def spelt(name: str) -> str:
            return f"{instance}." * (name in shared) + self._spelling[name]

        # Abaqus/CAE makes such sets only to define its surfaces.
        sets = {
            spelt(k): v for k, v in body.sets["ELSET"].items() if not re.fullmatch(r"_.*_S\d", k)
        }
        for kind, numbers, nodes in body.elements:
            groups = {name: np.flatnonzero(np.isin(numbers, own)) for name, own in sets.items()}
            groups |= {instance: np.arange(len(numbers))} if is_assembly and instance else {}
            block = Cells(
                kind,
                start + node_rows(body.numbers, body.points, nodes),
                {k: v for k, v in groups.items() if len(v)},
            )
            parts.blocks.append(block)
            for name, own, side in body.faces:
                if len(rows := np.flatnonzero(np.isin(numbers, own))):
                    if not 0 < side <= len(_SIDES.get(kind, ())):
                        raise InputError(f"*SURFACE {spelt(name)} names a side that a {kind} lacks")
                    parts.blocks.append(
                        block.sides(spelt(name), rows, [*map(int, _SIDES[kind][side - 1])])
                    )
        for name, own in body.sets["NSET"].items():
            rows = start + np.flatnonzero(np.isin(body.numbers, own))
            parts.node_sets[spelt(name)] = np.append(
                parts.node_sets.get(spelt(name), rows[:0]), rows
            )

    def _close(self, is_instance: bool) -> None:
        body, self._body = self._body, self._bodies[""]
        body.own = {*body.sets["NSET"], *body.sets["ELSET"], *(name for name, *_ in body.faces)}
        if is_instance:
            body.move(self._instance)

    def _nodes(self, card: Card) -> None:
        if (system := card.options.get("SYSTEM", "R").upper()) != "R":
            raise InputError(f"*NODE with SYSTEM={system} is not supported; write x, y and z out")
        rows = [[entry or "0" for entry in (row + ["0"] * 3)[:4]] for row in card.rows()]
        table = numbers_in(" ".join(map(" ".join, rows)), "*NODE")
        if len(table) != 4 * len(rows):
            raise InputError("the entries of *NODE must be separated by commas")
        body, numbers = self._body, whole(table[::4], "the numbers of *NODE")
        body.numbers = np.append(body.numbers, numbers)
        body.points = np.vstack([body.points, table.reshape(-1, 4)[:, 1:]])
        body.add("NSET", card.options.get("NSET"), numbers)

    def _elements(self, card: Card) -> None:
        if (code := card.option("TYPE").upper()).startswith(_CONNECTORS):
            return
        (kind, count), values = _kind(code), card.integers()
        if len(values) % (count + 1):
            raise InputError(f"it is damaged: each *ELEMENT of type {code} needs {count} nodes")
        table = values.reshape(-1, count + 1)
        nodes = table[:, [1, -1]] if kind == "line" else table[:, 1:]
        self._body.elements.append((kind, table[:, 0], nodes))
        self._body.add("ELSET", card.options.get("ELSET"), table[:, 0])

    def _set(self, card: Card) -> None:
        name, prefix = card.option(card.name), card.options.get("INSTANCE")
        body = self._named(prefix) if prefix else self._body
        if card.name == "NSET" and (source := card.options.get("ELSET")):
            body, own = self._members(body, "ELSET", source)
            for _, numbers, nodes in body.elements:
                body.add("NSET", name, nodes[np.isin(numbers, own)].ravel())
        elif "GENERATE" in card.options:
            for row in card.rows():
                first, last, step = [*card.integers(" ".join(row)).tolist(), 1, 1][:3]
                check_count([(last - first) // max(step, 1)], f"the set {name}")
                body.add(card.name, name, np.arange(first, last + 1, max(step, 1)))
        else:
            entries = [entry for row in card.rows() for entry in row if entry]
            body.add(card.name, name, card.integers(" ".join(filter(str.isdigit, entries))))
            for entry in (entry for entry in entries if not entry.isdigit()):
                holder, members = self._members(body, card.name, entry)
                holder.add(card.name, name, members)

    def _surface(self, card: Card) -> None:
        name, found = card.option("NAME").upper(), dict[tuple[_Body, int], list[Array]]()
        for entry, side, *_ in ([*row, ""] for row in card.rows()):
            if side.upper() in ("SPOS", "SNEG"):
                holder, members = self._members(self._body, "ELSET", entry)
                holder.add("ELSET", name, members)
            elif number := re.fullmatch(r"[SE](\d)", side, re.I):
                holder, members = self._members(self._body, "ELSET", entry)
                found.setdefault((holder, int(number[1])), []).append(members)
            else:
                raise InputError(
                    f"*SURFACE {card.option('NAME')} must name the side of each element"
                )
        for (holder, number_of_side), members_of in found.items():
            holder.faces.append((name, np.concatenate(members_of), number_of_side))

    def _named(self, instance: str) -> _Body:
        if instance.upper() not in self._bodies:
            raise InputError(f"it refers to the unknown instance {instance!r}")
        return self._bodies[instance.upper()]

    def _members(self, body: _Body, kind: str, entry: str) -> tuple[_Body, Array]:
        """The holder and the numbers of a set or a number, perhaps with an instance in front."""
        if entry.isascii() and entry.isdigit():
            return body, np.array([int(entry[:18])])
        holders = (
            [body]
            if entry.upper() in body.sets[kind]
            else [each for each in self._bodies.values() if entry.upper() in each.sets[kind]]
        )
        if len(holders) == 1:
            return holders[0], holders[0].sets[kind][entry.upper()]
        instance, dot, rest = entry.partition(".")
        if holders or not dot:
            raise InputError(f"the *{kind} {entry!r} is unknown, or spans several instances")
        return self._members(self._named(instance), kind, rest)


def read_abaqus(path: Path) -> Parts:
    """The mesh, with its sets of elements and nodes and its surfaces."""
    model, listed = _Model(), list(cards(path))
    for card in listed:
        model.take(card)
    parts = model.parts()
    codes = {card.option("TYPE").upper() for card in listed if card.name == "ELEMENT"}
    if rings := sorted(code for code in codes if "AX" in code):
        parts.revolved = f"its {', '.join(rings)} elements"
    _warn_of_unapplied(listed, is_plane=all(block.dim < 3 for block in parts.blocks))
    return parts


def _warn_of_unapplied(listed: list[Card], is_plane: bool) -> None:
    """Warn of what makes the model another body than its nodes and elements show."""
    if names := sorted({card.name for card in listed}.intersection(_UNAPPLIED)):
        warn(
            f"its {', '.join(f'*{_UNAPPLIED[name]}' for name in names)} is not applied to the mesh"
        )
    sections = (card for card in listed if card.name in _SECTIONS)
    firsts = (row[0] for card in sections for row in card.rows()[:1] or [[""]])
    thicknesses = {to_float(entry) if NUMBER.fullmatch(entry) else 1.0 for entry in firsts}
    if len(thicknesses) > 1 and is_plane:
        warn("its sections differ in thickness, but msfem gives all cells the same")


def _kind(code: str) -> tuple[str, int]:
    """Return the kind of cell of an element type, and its number of nodes."""
    if beam := re.match(r"(?:B|PIPE)[23]([123])", code):
        return "line", 3 if beam[1] == "2" else 2
    for pattern, kinds in _FAMILIES.items():
        if (found := re.match(pattern, code)) and int(found[1]) in kinds:
            return kinds[int(found[1])], int(found[1])
    raise InputError(f"its elements of type {code} are not supported")
