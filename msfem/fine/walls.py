"""The boundary conditions of one species, laid on the fine mesh."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from msfem.arguments import Sign
from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.fine.mesh import FineMesh
from msfem.fine.surface import Surface
from msfem.problem.boundary import Dirichlet, Neumann, Periodic, Robin
from msfem.problem.coefficients import Coefficient, FrozenDict, depends_on_time
from msfem.problem.problem import Species


class Walls:
    """Where each condition holds, and its data at any time.

    Where named parts overlap, the later one counts. A node of a Dirichlet facet is fixed,
    unless the species is `immobile`: nothing would then carry the wall's value.

    Attributes:
        fixed: The Dirichlet nodes, ascending.
        surface: The Neumann and Robin facets, on which κ∇u·n = `flux(t)` − `exchange(t)` u.
        periodic: Whether each axis is periodic.
        twin: For each node, the node on the lower periodic sides that it is one with, or itself.
    """

    def __init__(self, fine: FineMesh, species: Species, immobile: bool = False) -> None:
        self._fine, self._name = fine, species.label("boundary")
        mesh = fine.mesh
        parts = _disjoint_parts(mesh, species)
        if immobile:
            parts = _without_dirichlet(parts, self._name)
        self._parts = parts
        self._dirichlet = [
            (condition.value, Surface.of(mesh, facets))
            for condition, facets in parts
            if isinstance(condition, Dirichlet)
        ]
        natural = [part for part in parts if isinstance(part[0], Neumann | Robin)]
        self._natural = [(condition, Surface.of(mesh, facets)) for condition, facets in natural]
        self.surface = Surface.of(mesh, self.facets(Neumann, Robin), fine.monotone)
        self.fixed = np.unique(_joined([surface.nodes.ravel() for _, surface in self._dirichlet]))
        self.periodic = self._periodic_axes(self.facets(Periodic))
        self.twin = self._twins()
        self.data_vary = any(
            depends_on_time(value) for condition, _ in parts for value in vars(condition).values()
        )
        self.exchange_varies = any(
            isinstance(condition, Robin) and depends_on_time(condition.coefficient)
            for condition, _ in natural
        )

    @property
    def is_unknown(self) -> Array:
        """Whether each node has a value of its own: it is neither fixed nor a periodic image."""
        own = self.twin == np.arange(len(self.twin))
        own[self.fixed] = False
        return own

    def facets(self, *kinds: type) -> Array:
        """Those under these kinds of condition."""
        return _joined([facets for each, facets in self._parts if isinstance(each, kinds)])

    def dirichlet(self, t: float) -> Array:
        """The values at the `fixed` nodes."""
        values = np.zeros(len(self.fixed))
        for value, surface in self._dirichlet:
            nodes = surface.nodes.T
            x = self._fine.mesh.p[:, nodes]
            data = self._fine.evaluate(value, self._name, t=t, cells=surface.cells, x=x)
            values[np.searchsorted(self.fixed, nodes)] = data[0]
        return values

    def imposed(self, values: Array, t: float) -> Array:
        """A copy of nodal values, with the data at the `fixed` nodes."""
        result = np.array(values)
        result[self.fixed] = self.dirichlet(t)
        return result

    def flux(self, t: float, level: float = 0.0) -> Array:
        """The Neumann flux, or Robin's coefficient · (ambient − level), as `(facets, points)`."""
        parts = [
            self._on(surface, condition.coefficient, t)
            * (self._on(surface, condition.ambient, t) - level)
            if isinstance(condition, Robin)
            else self._on(surface, condition.flux, t)
            for condition, surface in self._natural
        ]
        return np.concatenate(parts) if parts else self.surface.ds

    def inflow(self, t: float, level: float = 0.0) -> Array:
        """∮ `flux` φᵢ for each node."""
        return self.surface.load(self.flux(t, level), len(self.twin))

    def outside(self, t: float) -> Array:
        """The values that the walls draw u towards: Dirichlet data and ambient values, flat."""
        ambient = [
            self._on(surface, condition.ambient, t).ravel()
            for condition, surface in self._natural
            if isinstance(condition, Robin)
        ]
        return np.concatenate([self.dirichlet(t), *ambient])

    def exchange(self, t: float) -> Array:
        """Robin's coefficient, zero on Neumann facets, as `(facets, points)`."""
        parts = [
            self._on(surface, getattr(condition, "coefficient", 0.0), t, "non-negative")
            for condition, surface in self._natural
        ]
        return np.concatenate(parts) if parts else self.surface.ds

    def _on(self, surface: Surface, value: Coefficient, t: float, sign: Sign = "finite") -> Array:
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

    def _twins(self) -> Array:
        fine, points = self._fine, self._fine.mesh.p
        twin = np.arange(fine.node_count)
        for axis in np.flatnonzero(self.periodic).tolist():
            low, high = (np.flatnonzero(self._on_side(points, axis, up)) for up in (False, True))
            across = np.delete(points / (fine.upper - fine.lower)[:, None], axis, axis=0).T
            distance, match = KDTree(across[low]).query(across[high])
            if (
                distance.max() > 1e-8
                or len(np.unique(match)) < len(high)
                or np.any(np.isin(high, self.fixed) != np.isin(low[match], self.fixed))
            ):
                raise InputError(f"{self._name}: the periodic sides' nodes do not match")
            twin[high] = twin[low[match]]
        return twin


def _joined(arrays: list[Array]) -> Array:
    return np.concatenate([np.zeros(0, dtype=int), *arrays])


def _without_dirichlet(parts: list[tuple[Any, Array]], name: str) -> list[tuple[Any, Array]]:
    values = [each.value for each, _ in parts if isinstance(each, Dirichlet)]
    if not all(isinstance(value, float) and value == 0 for value in values):  # that is the default
        warn(f"{name}: Dirichlet values are ignored, as the species neither diffuses nor flows")
    return [part for part in parts if not isinstance(part[0], Dirichlet)]


def _disjoint_parts(mesh: Any, species: Species) -> list[tuple[Any, Array]]:
    named = FrozenDict(mesh.boundaries or {})
    parts: list[tuple[Any, Array]] = []
    for name, condition in species.conditions.items():
        facets = np.unique(np.asarray(mesh.boundary_facets() if name is None else named[name]))
        parts = [(earlier, np.setdiff1d(held, facets)) for earlier, held in parts]
        parts.append((condition, facets))
    return [(condition, facets) for condition, facets in parts if len(facets)]
