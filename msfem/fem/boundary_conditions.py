"""The boundary conditions of one species, laid on the fine mesh."""

from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from msfem.arguments import Sign
from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.fem.corners import Corners
from msfem.fem.mesh import FineMesh
from msfem.fem.normal_flow import NormalFlow
from msfem.fem.surface import Surface
from msfem.problem.boundary import Closed, Dirichlet, Neumann, Periodic, Robin
from msfem.problem.coefficients import Coefficient, FrozenDict, depends_on_time
from msfem.problem.meshes import lone_nodes
from msfem.problem.nonlinear import Nonlinear
from msfem.problem.problem import Species

NATURAL = Neumann, Robin, Closed  # the conditions that are terms of the weak form


class _Part(NamedTuple):
    """Where one condition holds: on facets, or else at single nodes."""

    condition: Any
    facets: Array
    points: Array


class BoundaryConditions:
    """Where each condition holds, and its data at any time.

    Where named parts overlap, the later one counts. A node of a Dirichlet facet is fixed,
    unless the species is `immobile`: nothing would then carry the wall's value.

    Attributes:
        fixed: The Dirichlet nodes, ascending.
        points: The Dirichlet nodes that a part names as single nodes.
        surface: The `NATURAL` facets, on which κ∇u·n = `flux(t)` − `exchange(t)` u. On a `Closed`
            wall the flux is zero and the exchange is −β·n, which may be negative.
        is_closed: Whether each facet of `surface` is `Closed`.
        holds_back: Whether the species has a velocity and a `Closed` wall, at which it piles up.
        exchange_varies: Whether `exchange` depends on t.
        depends_on_time: Whether the data of a condition depend on t.
        data_vary: Whether either of these holds.
        periodic: Whether each axis is periodic.
        master: For each node, its periodic image on the lower sides, or itself.
    """

    def __init__(self, fine: FineMesh, species: Species, immobile: bool = False) -> None:
        self._fine, self._name = fine, species.label("boundary")
        mesh = fine.mesh
        parts = _disjoint_parts(fine, species)
        if immobile:
            parts = _without_dirichlet(parts, self._name)
        self._parts = parts
        data = tuple(value for part in parts for value in vars(part.condition).values())
        fine.warn_of_transposed(data, self._name)
        self._dirichlet = [
            (part.condition.value, *self._nodes_and_cells(part))
            for part in parts
            if isinstance(part.condition, Dirichlet)
        ]
        self.fixed = np.unique(_joined([nodes.ravel() for _, nodes, _ in self._dirichlet]))
        self.points = np.unique(_joined([part.points for part in parts]))
        self._natural = [
            (condition, NormalFlow(fine, species, facets))
            for condition, facets, _ in parts
            if isinstance(condition, NATURAL)
        ]
        self.surface = fine.surface(self.facets(*NATURAL), fine.scheme.quadrature)
        self.is_closed = np.isin(self.facets(*NATURAL), self.facets(Closed))
        if (mesh.f2t[1, self.facets(Closed)] >= 0).any():
            raise InputError(
                f"{self._name}: Closed() is for the boundary, but its part lies within the domain. "
                "For a barrier, leave its cells out of the mesh, or give them a low diffusion"
            )
        self.holds_back = bool(self.is_closed.any()) and species.velocity is not None
        self.periodic = self._periodic_axes(self.facets(Periodic))
        if fine.axisymmetric and self.periodic[0]:
            raise InputError(
                f"{self._name}: an axisymmetric problem cannot be periodic in the radius"
            )
        self.master = self._masters()
        self.exchange_varies = (self.holds_back and depends_on_time(species.velocity)) or any(
            isinstance(condition, Robin) and depends_on_time(condition.coefficient)
            for condition, _ in self._natural
        )
        self.depends_on_time = depends_on_time(data)
        self.data_vary = self.exchange_varies or self.depends_on_time

    @property
    def is_unknown(self) -> Array:
        """Whether each node has a value of its own: it is neither fixed nor a periodic image."""
        own = self.master == np.arange(len(self.master))
        own[self.fixed] = False
        return own

    def is_laid_as(self, other: "BoundaryConditions") -> bool:
        """Return whether the same kinds of condition hold on the same facets and nodes."""
        names = "fixed", "points", "master", "is_closed", "surface.nodes"
        return all(np.array_equal(*map(attrgetter(name), (self, other))) for name in names)

    def facets(self, *kinds: type) -> Array:
        """Return the facets under these kinds of condition."""
        return _joined([part.facets for part in self._parts if isinstance(part.condition, kinds)])

    def with_laws(self) -> list[tuple[Any, Array]]:
        """Return each condition that is `Nonlinear`, with its facets."""
        return [
            (condition, flow.facets)
            for condition, flow in self._natural
            if any(isinstance(value, Nonlinear) for value in vars(condition).values())
        ]

    def law_shapes(self) -> list[Array]:
        """Return a unit `flux` through each `Nonlinear` wall, for the local problems."""
        ones, natural = np.ones(self.surface.ds.shape), self.facets(*NATURAL)
        return [ones * np.isin(natural, facets)[:, None] for _, facets in self.with_laws()]

    def unnamed_facets(self) -> Array:
        """Return the facets of the boundary that have no condition."""
        named = np.append(self.facets(object), self._fine.axis_facets)
        return np.setdiff1d(self._fine.mesh.boundary_facets(), named)

    def dirichlet(self, t: float) -> Array:
        """Return the values at the `fixed` nodes."""
        values = np.zeros(len(self.fixed))
        for value, nodes, cells in self._dirichlet:
            x = self._fine.mesh.p[:, nodes]
            data = self._fine.evaluate(value, self._name, t=t, cells=cells, x=x)
            values[np.searchsorted(self.fixed, nodes)] = data[0]
        return values

    def imposed(self, values: Array, t: float) -> Array:
        """Return a copy of nodal values, with the data at the `fixed` nodes."""
        result = np.array(values)
        result[self.fixed] = self.dirichlet(t)
        return result

    def flux(self, t: float, offset: float = 0.0) -> Array:
        """Return the boundary flux of u − offset where that is zero, as `(facets, points)`."""

        def on(condition: Any, flow: NormalFlow) -> Array:
            if isinstance(condition, Robin):
                coefficient = self._on(flow.surface, condition.coefficient, t)
                return coefficient * (self._on(flow.surface, condition.ambient, t) - offset)
            if isinstance(condition, Closed) and offset:
                return flow.at(t) * offset
            return self._on(flow.surface, getattr(condition, "flux", 0.0), t)

        return np.concatenate([self.surface.ds[:0], *(on(*each) for each in self._natural)])

    def inflow(self, t: float, offset: float = 0.0) -> Array:
        """Return ∮ `flux` φᵢ for each node."""
        return self.surface.load(self.flux(t, offset), len(self.master))

    def outside(self, t: float) -> Array:
        """Return the values that the boundary draws u towards: Dirichlet and ambient ones, flat."""
        ambient = [
            self._on(flow.surface, condition.ambient, t).ravel()
            for condition, flow in self._natural
            if isinstance(condition, Robin)
        ]
        return np.concatenate([self.dirichlet(t), *ambient])

    def exchange(self, t: float) -> Array:
        """Return Robin's coefficient, −β·n on `Closed` facets and else 0, `(facets, points)`."""
        parts = [
            -flow.at(t)
            if isinstance(condition, Closed)
            else self._on(flow.surface, getattr(condition, "coefficient", 0.0), t, "non-negative")
            for condition, flow in self._natural
        ]
        return np.concatenate([self.surface.ds[:0], *parts])

    def _nodes_and_cells(self, part: _Part) -> tuple[Array, Array]:
        """Return the nodes of each facet or point, `(places, corners)`, and a cell of each."""
        mesh = self._fine.mesh
        if len(part.facets):
            return mesh.facets[:, part.facets].T, mesh.f2t[0, part.facets]
        corners = Corners.at(self._fine, np.isin(np.arange(self._fine.node_count), part.points))
        return corners.nodes[:, None], corners.cells

    def _on(self, surface: Surface, value: Coefficient, t: float, sign: Sign = "finite") -> Array:
        if isinstance(value, Nonlinear):  # `Laws` has all that such a wall lets in
            return np.zeros(surface.ds.shape)
        cells, x = surface.cells, surface.x
        data = self._fine.evaluate(value, self._name, t=t, cells=cells, x=x, sign=sign)
        return np.broadcast_to(data[0], surface.ds.shape)

    def _on_side(self, points: Array, axis: int, upper: bool) -> Array:
        fine = self._fine
        side = (fine.upper if upper else fine.lower)[axis]
        return np.abs(points[axis] - side) <= 1e-9 * (fine.upper - fine.lower)[axis]

    def _periodic_axes(self, facets: Array) -> Array:
        mesh, axes = self._fine.mesh, range(self._fine.dim)
        corners = mesh.p[:, mesh.facets[:, facets]]
        counts = np.array(
            [
                [self._on_side(corners, a, up).all(axis=0).sum() for up in (False, True)]
                for a in axes
            ]
        )
        if counts.sum() < len(facets) or np.any(counts[:, 0] != counts[:, 1]):
            raise InputError(
                f"{self._name}: Periodic() needs both of two opposite sides of a box, meshed alike"
            )
        return counts[:, 0] > 0

    def _masters(self) -> Array:
        fine, points = self._fine, self._fine.mesh.p
        master = np.arange(fine.node_count)
        for axis in np.flatnonzero(self.periodic).tolist():
            low, high = (np.flatnonzero(self._on_side(points, axis, up)) for up in (False, True))
            across = np.delete(points / (fine.upper - fine.lower)[:, None], axis, axis=0).T
            across = np.pad(across, [(0, 0), (0, 1)])  # a 1D mesh has no other axis
            distance, match = KDTree(across[low]).query(across[high])
            if (
                distance.max() > 1e-8
                or len(np.unique(match)) < len(high)
                or np.any(np.isin(high, self.fixed) != np.isin(low[match], self.fixed))
            ):
                raise InputError(f"{self._name}: the periodic sides' nodes do not match")
            master[high] = master[low[match]]
        return master


def _joined(arrays: list[Array]) -> Array:
    return np.concatenate([np.zeros(0, dtype=int), *arrays])


def _without_dirichlet(parts: list[_Part], name: str) -> list[_Part]:
    values = [part.condition.value for part in parts if isinstance(part.condition, Dirichlet)]
    if not all(isinstance(value, float) and value == 0 for value in values):  # that is the default
        warn(f"{name}: Dirichlet values are ignored, as the species neither diffuses nor flows")
    return [part for part in parts if not isinstance(part.condition, Dirichlet)]


def _disjoint_parts(fine: FineMesh, species: Species) -> list[_Part]:
    named = FrozenDict(fine.mesh.boundaries or {})
    parts: list[_Part] = []
    for name, condition in species.conditions.items():
        given = fine.mesh.boundary_facets() if name is None else named[name]
        facets = np.setdiff1d(np.asarray(given, dtype=int), fine.axis_facets)
        is_zero = isinstance(flux := getattr(condition, "flux", None), float) and not flux
        if len(given) and not (len(facets) or is_zero or isinstance(condition, Closed)):
            warn(
                f"{species.label('boundary')}: the {type(condition).__name__} condition on "
                f"{name!r} is ignored, as that is the axis, which has no area. For a well, start "
                "the mesh at its radius, or use msfem.PointSources"
            )
        parts = [part._replace(facets=np.setdiff1d(part.facets, facets)) for part in parts]
        parts.append(_Part(condition, facets, lone_nodes(given)))
    return [part for part in parts if len(part.facets) or len(part.points)]
