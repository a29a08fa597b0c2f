"""scikit-fem's meshes, with named parts that may be single nodes."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import skfem

from msfem.arrays import Array


class NodeSet(np.ndarray):
    """A named part that holds nodes but no facet: a point, or in 3D a line.

    As an array it is the empty list of facets, which is all that scikit-fem sees of it.
    """

    nodes: Array = np.zeros(0, dtype=int)

    @classmethod
    def of(cls, nodes: Array) -> "NodeSet":
        """Return the part that has these nodes."""
        part = np.zeros(0, dtype=np.int32).view(cls)
        part.nodes = np.unique(nodes)
        return part

    def __reduce__(self) -> tuple[Any, ...]:
        return NodeSet.of, (self.nodes,)

    def __deepcopy__(self, memo: Any) -> "NodeSet":
        return NodeSet.of(self.nodes)


def lone_nodes(part: Any) -> Array:
    """Return the nodes of a part that is a `NodeSet`, and none for a part of facets."""
    return part.nodes if isinstance(part, NodeSet) else NodeSet.nodes


class _LikeScikitFem(type):
    """Lets a subclass pass for its scikit-fem class, which that library looks up by `type`."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.__bases__[-1]

    def __hash__(cls) -> int:
        return hash(cls.__bases__[-1])

    def __instancecheck__(cls, mesh: object) -> bool:
        return isinstance(mesh, cls.__bases__[-1])


@dataclass(repr=False)
class _Mesh:
    """What msfem adds to a scikit-fem mesh.

    Attributes:
        margins: For a masked box, from its bounding box to the box that it was cut from, in units
            of the former; `(2, dim)`. Rasters stretch over that box.
        ticks: For a graded box, its edges along each axis, from 0 to 1.
        revolved: What marked the mesh as that of a body of revolution in its file, if anything.
    """

    margins: Any = None
    ticks: Any = None
    revolved: str = ""

    def with_boundaries(self: Any, boundaries: Any, boundaries_only: bool = True) -> Any:
        """Return a copy with more named parts. A test that no facet passes is put to the nodes."""
        mesh = skfem.Mesh.with_boundaries(self, boundaries, boundaries_only)
        for name, test in boundaries.items():
            if callable(test) and not len(mesh.boundaries[name]):
                mesh.boundaries[name] = NodeSet.of(self.nodes_satisfying(test, boundaries_only))
        return mesh

    def refined(self: Any, *arguments: Any, **keywords: Any) -> Any:
        """Return scikit-fem's refinement, in which the old nodes keep their numbers."""
        return _with_node_sets(skfem.Mesh.refined(self, *arguments, **keywords), self)


@dataclass(repr=False)
class MeshLine1(_Mesh, skfem.MeshLine1, metaclass=_LikeScikitFem):
    """Intervals."""

    def _uniform(self) -> Any:
        # All first halves and then all second ones, which is how scikit-fem maps the subdomains.
        middles = self.p.shape[1] + np.arange(self.t.shape[1])
        points = np.hstack([self.p, self.p[:, self.t].mean(axis=1)])
        cells = np.hstack([[self.t[0], middles], [middles, self.t[1]]])
        changes: dict[str, Any] = {"doflocs": points, "t": cells, "_subdomains": None}
        return replace(self, **changes)


@dataclass(repr=False)
class MeshTri1(_Mesh, skfem.MeshTri1, metaclass=_LikeScikitFem):
    """Triangles."""


@dataclass(repr=False)
class MeshTet1(_Mesh, skfem.MeshTet1, metaclass=_LikeScikitFem):
    """Tetrahedra."""


@dataclass(repr=False)
class MeshQuad1(_Mesh, skfem.MeshQuad1, metaclass=_LikeScikitFem):
    """Quadrilaterals."""

    def to_meshtri(self, x: Any = None, style: str | None = None) -> Any:
        """Return scikit-fem's split into triangles, and the values `x` on them if given."""
        split = skfem.MeshQuad1.to_meshtri(self, x, style)
        mesh = _with_node_sets(_noted(split if x is None else split[0], self), self)
        return mesh if x is None else (mesh, split[1])


@dataclass(repr=False)
class MeshHex1(_Mesh, skfem.MeshHex1, metaclass=_LikeScikitFem):
    """Hexahedra."""

    def to_meshtet(self) -> Any:
        """Return scikit-fem's split into tetrahedra, which has no named parts."""
        return _noted(skfem.MeshHex1.to_meshtet(self), self)


def extended(mesh: Any) -> Any:
    """Return a mesh of one of scikit-fem's five plain classes in the class above, else itself."""
    for kind in (MeshLine1, MeshTri1, MeshQuad1, MeshTet1, MeshHex1):
        if type(mesh) is kind.__bases__[-1]:
            return kind(**{each.name: getattr(mesh, each.name) for each in fields(mesh)})
    return mesh


def _noted(mesh: Any, original: Any) -> Any:
    """Return a scikit-fem mesh with the attributes that `_Mesh` has added to the original."""
    notes = {each.name: getattr(original, each.name) for each in fields(_Mesh)}
    return replace(extended(mesh), **notes)


def _with_node_sets(mesh: Any, original: Any) -> Any:
    if mesh.boundaries is None:
        return mesh
    kept = {name: part for name, part in original.boundaries.items() if len(lone_nodes(part))}
    return replace(mesh, _boundaries=mesh.boundaries | kept) if kept else mesh
