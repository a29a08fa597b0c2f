"""What every mesh format comes down to, and the scikit-fem mesh that it makes."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import skfem
from scipy.spatial import KDTree

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.fem.facets import find_facets
from msfem.problem.meshes import extended

# By meshio's name: the dimension, and the number of corners.
SHAPES = {"vertex": (0, 1), "line": (1, 2), "triangle": (2, 3), "quad": (2, 4), "polygon": (2, 3)}
SHAPES |= {"tetra": (3, 4), "hexahedron": (3, 8), "wedge": (3, 6), "pyramid": (3, 5)}
SHAPES |= {"polyhedron": (3, 4)}
# The corners of each side. Formats differ only on those of solids.
PLANE_SIDES = {"triangle": ["01", "12", "20"], "quad": ["01", "12", "23", "30"]}
# scikit-fem's class, and its order of the corners.
USABLE = {
    "triangle": (skfem.MeshTri, [0, 1, 2]),
    "quad": (skfem.MeshQuad, [0, 1, 2, 3]),
    "tetra": (skfem.MeshTet, [0, 1, 2, 3]),
    "hexahedron": (skfem.MeshHex, [0, 4, 3, 1, 7, 5, 2, 6]),
}


class Cells(NamedTuple):
    """Elements of one kind.

    Attributes:
        nodes: `(cells, nodes)`, as rows of the points. The corners come first, in VTK's order.
        groups: By name, the rows of `nodes` that belong to it.
    """

    kind: str
    nodes: Array
    groups: Mapping[str, Any]

    @property
    def dim(self) -> int:
        """The dimension of the elements."""
        return SHAPES[self.kind][0]

    def sides(self, name: str, rows: Array, corners: Sequence[int]) -> "Cells":
        """A group that has one side of each of some cells."""
        kind = {2: "line", 3: "triangle", 4: "quad"}[len(corners)]
        return Cells(kind, self.nodes[rows][:, corners], {name: np.arange(len(rows))})


@dataclass(eq=False)
class Parts:
    """The content of a file.

    Attributes:
        points: `(nodes, 2 or 3)`.
        node_sets: Each stands for the facets between its nodes.
        revolved: What marks the file as that of a body of revolution, if anything.
    """

    points: Array
    blocks: list[Cells] = field(default_factory=list)
    node_sets: dict[str, Array] = field(default_factory=dict)
    revolved: str = ""

    def mesh(self) -> Any:
        """Return the mesh of the cells of the highest dimension, without unused nodes or flat z."""
        blocks = [block for block in self.blocks if len(block.nodes)]
        dim = max((block.dim for block in blocks), default=0)
        mesh_type, order = USABLE[_kind([block for block in blocks if block.dim == dim])]
        if any(b.nodes.min() < 0 or b.nodes.max() >= len(self.points) for b in blocks):
            raise InputError("it is damaged: its cells have nodes that it does not list")
        listed, groups = _stacked(blocks, dim, len(order))
        # gmsh's older format lists a cell once for each group that holds it.
        first, number = np.unique(_matches(listed, listed), return_inverse=True)
        used, cells = np.unique(listed[first][:, order], return_inverse=True)
        if not np.isfinite(points := self.points[used]).all() or points.shape[1] < dim:
            raise InputError(f"it is damaged: its nodes need {dim} finite coordinates")
        if np.ptp(points[:, dim:], axis=0).sum() > 1e-9 * np.ptp(points, axis=0).max():
            raise InputError("it is a surface in 3D; only meshes in the xy plane and volumes work")
        arrays = points[:, :dim].T.astype(float), cells.reshape(len(first), -1).T
        mesh = extended(mesh_type(*map(np.ascontiguousarray, arrays)))
        mesh.revolved = self.revolved
        subdomains = {name: np.unique(number[rows]) for name, rows in groups.items()}
        find_facets(mesh)
        _warn_of_seams(mesh)
        boundaries = self._boundaries(mesh, used, blocks, subdomains)
        named = {name for block in blocks for name in block.groups} | set(self.node_sets)
        if lost := sorted(named - {*subdomains, *boundaries}):
            warn(
                f"the groups {', '.join(lost)} are left out, as they hold neither cells nor "
                "facets. For a Dirichlet value at a point, name it with mesh.with_boundaries"
            )
        boundaries = _with_reversed(boundaries)
        mesh = mesh.with_subdomains(subdomains) if subdomains else mesh
        return mesh.with_boundaries(boundaries) if boundaries else mesh

    def _boundaries(
        self, mesh: Any, used: Array, blocks: list[Cells], subdomains: dict[str, Array]
    ) -> dict[str, Array]:
        facets, found = used[mesh.facets.T], {}
        fitting = [block for block in blocks if SHAPES[block.kind][1] == facets.shape[1]]
        sides, groups = _stacked(fitting, len(mesh.p) - 1, facets.shape[1])
        if groups:
            number = _matches(sides, facets)
            if stray := [name for name, rows in groups.items() if (number[rows] < 0).any()]:
                warn(f"parts of {', '.join(stray)} touch no cell, and are left out")
            found = {name: np.setdiff1d(number[rows], [-1]) for name, rows in groups.items()}
        for name, nodes in self.node_sets.items():
            is_whole_region = (
                name in subdomains and np.isin(used[mesh.t[:, subdomains[name]]], nodes).all()
            )
            if name not in found and not is_whole_region:
                within = np.isin(facets, nodes).all(axis=1)
                outer = within & (mesh.f2t[1] < 0)
                found |= (
                    {name: np.flatnonzero(outer if outer.any() else within)} if within.any() else {}
                )
        return found


def warn_of_links(name: str) -> None:
    """Warn that a file ties distant nodes to each other, under this name."""
    warn(
        f"the periodic links in the file's {name} are not applied: each side keeps the boundary "
        "condition that it is given"
    )


def node_rows(numbers: Array, points: Array, wanted: Array) -> Array:
    """Return the rows of `points` that have the wanted ones of a file's own node numbers."""
    order = np.argsort(numbers, kind="stable")
    at = np.searchsorted(numbers[order], wanted, side="right") - 1
    if wanted.size and (not len(order) or (numbers[order[at]] != wanted).any()):
        raise InputError("it is damaged: it refers to nodes that it does not list")
    again = np.flatnonzero(np.diff(numbers[order]) == 0)
    if len(moved := again[(points[order[again]] != points[order[again + 1]]).any(axis=1)]):
        warn(f"node {numbers[order[moved[0]]]} is listed at several places; the last one counts")
    return order[at]


def _kind(blocks: list[Cells]) -> str:
    counts = Counter[str]()
    for block in blocks:
        counts[block.kind] += len(block.nodes)
    found = " and ".join(f"{count} {name}" for name, count in counts.items()) or "no"
    if len(counts) > 1:
        raise InputError(f"it has mixed cells, {found}; mesh it with one kind")
    if (kind := next(iter(counts), "")) not in USABLE:
        raise InputError(
            f"it has {found} cells, not one of {', '.join(USABLE)}; "
            "gmsh only saves the cells that are in a physical group"
        )
    if (nodes := max(block.nodes.shape[1] for block in blocks)) > SHAPES[kind][1]:
        warn(f"only the corners of the {kind}{nodes} cells are used")
    return kind


def _stacked(blocks: list[Cells], dim: int, corners: int) -> tuple[Array, dict[str, Array]]:
    """The corners of all elements of one dimension, and the rows of each group."""
    members, parts, start = defaultdict(list), [np.zeros((0, corners), dtype=np.int64)], 0
    for block in (block for block in blocks if block.dim == dim):
        for name, rows in block.groups.items():
            members[name].append(start + np.asarray(rows, dtype=np.int64))
        parts.append(block.nodes[:, :corners].astype(np.int64))
        start += len(block.nodes)
    groups = {name: np.concatenate(rows) for name, rows in members.items()}
    return np.vstack(parts), {name: rows for name, rows in groups.items() if len(rows)}


def _matches(wanted: Array, known: Array) -> Array:
    """Return for each row of `wanted` the first row of `known` with the same nodes, or −1."""
    rows = np.sort(np.vstack([known, wanted]), axis=1)
    _, first, group = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    found = first[group.ravel()[len(known) :]]
    return np.where(found < len(known), found, -1)


def _with_reversed(groups: dict[str, Array]) -> dict[str, Array]:
    """Return the groups with each group −n, where gmsh puts reversed parts, joined to group n."""
    for name in [name for name in groups if re.fullmatch(r"(G_\dD_|Physical[A-Z]\w+)-\d+", name)]:
        if (whole := name.replace("-", "")) in groups:
            groups[whole] = np.union1d(groups[whole], groups.pop(name))
        else:
            warn(
                f"{name} holds the reversed parts of a named group of gmsh; give both one condition"
            )
    return groups


def _warn_of_seams(mesh: Any) -> None:
    points = mesh.p[:, np.unique(mesh.facets[:, mesh.f2t[1] < 0])].T
    if len(points) > 1:
        gaps = KDTree(points).query(points, k=2)[0][:, 1]
        if (doubled := gaps <= 1e-9 * np.ptp(points, axis=0).max()).any():
            warn(
                f"the mesh has {doubled.sum()} coincident nodes, the first at "
                f"{points[doubled.argmax()].tolist()}. Parts that touch there exchange nothing; "
                "unless that is a crack, join them, as gmsh's Coherence does"
            )
