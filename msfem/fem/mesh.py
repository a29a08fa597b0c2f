"""The fine mesh, and the values of coefficients on it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from msfem.arguments import Sign, check_values, real_array
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fem.edges import edges
from msfem.fem.facets import find_facets
from msfem.fem.masks import frame_of, pixels, warn_if_transposed
from msfem.fem.quadrature import GAUSS, Quadrature, corner_values, rule, shape_values
from msfem.fem.region import Region
from msfem.fem.schemes import GalerkinScheme, LumpedScheme, MonotoneScheme
from msfem.fem.shared import SharedTables
from msfem.fem.surface import Surface
from msfem.fem.tensors import widened
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.problem.coefficients import (
    Coefficient,
    FrozenDict,
    Sum,
    Tensor,
    check_tensor,
    depends_on_time,
    leaves,
)
from msfem.problem.fields import is_at_quadrature_points
from msfem.problem.flow import DarcyVelocity
from msfem.problem.problem import Problem
from msfem.problem.series import Series
from msfem.threads import in_threads


class FineMesh(DropsCachesWhenPickled):
    """A scikit-fem mesh with the geometry that msfem needs, each part computed once.

    Attributes:
        scheme: How its equations are discretised.
        shared: The tables that its equal regions have in common.
    """

    def __init__(
        self, mesh: Any, scheme: GalerkinScheme | None = None, axisymmetric: bool = False
    ) -> None:
        find_facets(mesh)
        self.mesh, self.shared, self.axisymmetric = mesh, SharedTables(axisymmetric), axisymmetric
        self.scheme = scheme or GalerkinScheme()
        self.dim, self.node_count = mesh.p.shape
        self.cell_count = mesh.t.shape[1]
        self.lower, self.upper = mesh.p.min(axis=1), mesh.p.max(axis=1)

    @classmethod
    def of(cls, problem: Problem) -> "FineMesh":
        """Return a problem's mesh, with the scheme and the measure that it asks for."""
        has_laws = any(each.has_laws for each in problem.species)
        scheme = (
            MonotoneScheme if problem.monotone else LumpedScheme if has_laws else GalerkinScheme
        )
        return cls(problem.mesh, scheme(), problem.axisymmetric)

    @lazy
    def centres(self) -> Array:
        """The cell centres, `(dim, cells)`."""
        return self._by_axis(np.mean)

    def forget_centres(self) -> None:
        """Free `centres`, once the coefficients are read and the mesh is cut."""
        vars(self).pop("centres", None)

    @lazy
    def widths(self) -> Array:
        """The extent of each cell along each axis, `(dim, cells)`; one cell's if all are alike."""
        widths = self._by_axis(np.ptp)
        alike = np.ptp(widths, axis=1) <= 1e-10 * widths[:, 0]
        return widths.mean(axis=1, keepdims=True) if alike.all() else widths

    def _by_axis(self, reduce: Callable[..., Array]) -> Array:
        def along(axis: int) -> Array:
            return reduce(self.mesh.p[axis].take(self.mesh.t), axis=0)

        return np.array(in_threads(along, self.dim, self.cell_count))

    @lazy
    def cells_across(self) -> Array:
        """About how many cells span the mesh along each axis."""
        return (self.upper - self.lower) / self.widths.mean(axis=1)

    @lazy
    def edge_numbers(self) -> tuple[Array, Array]:
        """The number of each cell's edges in the mesh, and 1 if they run upwards there, else −1."""
        first, second = self.mesh.t[edges(self.mesh.elem)].astype(np.int64)
        keys = np.minimum(first, second) * self.node_count + np.maximum(first, second)
        numbers = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
        return numbers.astype(np.int32), np.sign(second - first).astype(np.int8)

    @lazy
    def flux_facets(self) -> Array:
        """The facets of the boundary and of all named parts, ascending."""
        parts = [np.asarray(part, dtype=int) for part in (self.mesh.boundaries or {}).values()]
        return np.unique(np.concatenate([self.mesh.boundary_facets(), *parts]))

    @lazy
    def axis_facets(self) -> Array:
        """The facets on the axis of an axisymmetric mesh, which are no boundary of the body."""
        facets = self.mesh.boundary_facets() if self.axisymmetric else np.zeros(0, dtype=int)
        radii = self.mesh.p[0, self.mesh.facets[:, facets]]
        return facets[(radii <= 1e-12 * self.upper[0]).all(axis=0)]

    def surface(self, facets: Array, quadrature: Quadrature = GAUSS) -> Surface:
        """Return the surface of some facets."""
        return Surface.of(self.mesh, facets, quadrature, self.axisymmetric)

    def region(self, cells: Array | None = None) -> Region:
        """Return the region of some or all cells."""
        cells = np.arange(self.cell_count) if cells is None else cells
        return Region.of(self.mesh, cells, self.scheme.quadrature, self.shared)

    def nodes_at(self, points: Array) -> Array:
        """Return the node at each of the points `(dim, n)`, or −1."""
        if np.array_equal(points, self.mesh.p):  # this also tells nodes at one place apart
            return np.arange(self.node_count)
        return self.search_nodes(points)

    def search_nodes(self, points: Array) -> Array:
        """Return `nodes_at` by a search, which gives any one of the nodes at a place."""
        unit = self.widths.min(axis=1)
        distance, nodes = self._node_tree.query(points.T / unit, distance_upper_bound=1e-6)
        return np.where(np.isfinite(distance), nodes, -1)

    @lazy
    def _node_tree(self) -> Any:
        return KDTree(self.mesh.p.T / self.widths.min(axis=1), balanced_tree=False)

    @lazy
    def cell_tree(self) -> tuple[Any, Array, Array]:
        """A tree of the centres, its unit of length, and each cell's radius in that unit."""
        unit = self.widths.mean(axis=1)
        spokes = [self.mesh.p[:, corner] - self.centres for corner in self.mesh.t]
        radius = np.max([np.linalg.norm(spoke.T / unit, axis=1) for spoke in spokes], axis=0)
        return KDTree(self.centres.T / unit, balanced_tree=False), unit, radius * (1 + 1e-5)

    def quadrature_points(self, cells: Array | None = None) -> Array:
        """Return the points of some or all cells, `(dim, cells, points)`."""
        corners = self.mesh.t if cells is None else self.mesh.t[:, cells]
        values = rule(self.mesh.elem).values
        points = np.empty((self.dim, corners.shape[1], values.shape[1]))

        def fill(axis: int) -> None:
            np.matmul(self.mesh.p[axis].take(corners).T, values, out=points[axis])

        in_threads(fill, self.dim, corners.shape[1])
        return points

    def evaluate(
        self,
        value: Coefficient,
        name: str,
        *,
        t: float = 0.0,
        cells: Array | None = None,
        x: Array | None = None,
        sign: Sign = "finite",
        vector: bool = False,
        required: bool = False,
    ) -> Array:
        """Return a coefficient as `(components, cells, points)`; constant axes have length 1.

        Args:
            value: A frozen coefficient.
            name: What messages call it.
            t: The time.
            cells: The cells to cover; None for all.
            x: Points in those cells, `(dim, cells, points)`; None for the quadrature points.
            sign: What the values of a function are held to.
            vector: Whether a function returns one component per axis.
            required: Whether subdomains must cover all the cells; else the rest is zero.
        """
        if callable(value):
            x = self.quadrature_points(cells) if x is None else x
            return call(value, name, x, t, sign, vector)
        if isinstance(value, float):
            return np.full((1, 1, 1), value)
        chosen = slice(None) if cells is None else cells
        if isinstance(value, np.ndarray) and is_at_quadrature_points(value, self.mesh):
            return self._from_quadrature(np.asarray(value), chosen, x, name, sign)
        if isinstance(value, np.ndarray):
            value = np.asarray(value)
            flat = (
                self.read(value, self.centres[:, chosen])
                if self.is_raster(value)
                else value[chosen]
            )
            if sign == "positive" and not flat.all():
                check_values(flat[:, None], name, sign, self.centres[:, chosen, None])
            return flat[None, :, None]
        if isinstance(value, DarcyVelocity):
            return value.values[:, chosen]
        if isinstance(value, Sum):
            terms = value.on(self.mesh).terms
            each_term = (self.evaluate(term, name, t=t, cells=cells, x=x) for term in terms)
            return sum(each_term, np.zeros((1, 1, 1)))
        if isinstance(value, Mapping):
            cells = np.arange(self.cell_count) if cells is None else cells
            return self._by_subdomain(value, name, t, cells, x, sign, vector, required)
        entries = value if isinstance(value, tuple) else value.entries
        if isinstance(value, Tensor):  # it is checked as a whole
            sign, required = "finite", False
        parts = [
            self.evaluate(each, name, t=t, cells=cells, x=x, sign=sign, required=required)
            for each in entries
        ]
        joined = np.concatenate(np.broadcast_arrays(*parts))
        if isinstance(value, Tensor):
            check_tensor(joined, name, self.centres[:, chosen])
        return joined

    def read(self, raster: Array, points: Array) -> Array:
        """Return a raster's values at points `(dim, ...)`."""
        return np.asarray(raster)[self.pixels(raster.shape, points)]

    def pixels(self, shape: tuple[int, ...], points: Array) -> tuple[Array, ...]:
        """Return the index at the points `(dim, ...)` of a raster with that shape."""
        frame = frame_of(self.mesh, self.lower, self.upper)
        return pixels(shape, points, *frame, getattr(self.mesh, "ticks", None))

    def is_raster(self, value: Coefficient) -> bool:
        """Return whether a frozen coefficient is a raster.

        In 1D that is any array without a value per cell or per node.
        """
        if not isinstance(value, np.ndarray) or is_at_quadrature_points(value, self.mesh):
            return False
        return value.ndim == self.dim and value.shape not in [
            (self.cell_count,),
            (self.node_count,),
        ]

    def warn_of_transposed(self, value: Coefficient, name: str) -> None:
        """Warn if a coefficient holds a raster that has the mesh's shape in reverse."""
        for raster in filter(self.is_raster, leaves(value)):
            lower, upper = frame_of(self.mesh, self.lower, self.upper)
            warn_if_transposed(raster, (upper - lower) / self.widths.mean(axis=1), name)

    def _from_quadrature(
        self, values: Array, chosen: Array | slice, x: Array | None, name: str, sign: Sign
    ) -> Array:
        """Return a field on any of scikit-fem's rules at the points x, or at those of `rule`."""
        values, shapes = values[chosen], rule(self.mesh.elem).values
        check_values(values, name, sign)
        if x is None and values.shape[1] == shapes.shape[1]:
            return values[None]
        at_corners = corner_values(self.mesh.elem, values)
        if x is None:
            result = at_corners @ shapes
        else:
            cells = np.repeat(np.arange(self.cell_count)[chosen], x.shape[2])
            shapes = shape_values(self.mesh, cells, x.reshape(self.dim, -1))
            result = np.einsum("ei,ieq->eq", at_corners, shapes.reshape(-1, *x.shape[1:]))
        if sign != "finite":  # the projection of a steep field undershoots
            result = np.where(result > 0, result, values.min(axis=1, keepdims=True))
        return result[None]

    def _by_subdomain(
        self,
        value: Mapping[str, Coefficient],
        name: str,
        t: float,
        cells: Array,
        x: Array | None,
        sign: Sign,
        vector: bool,
        required: bool,
    ) -> Array:
        parts, covered = [], np.zeros(len(cells), dtype=bool)
        for part, entry in value.items():
            inside = np.isin(cells, FrozenDict(self.mesh.subdomains)[part])
            if inside.any():
                points = None if x is None else x[:, inside]
                values = self.evaluate(
                    entry, name, t=t, cells=cells[inside], x=points, sign=sign, vector=vector
                )
                parts.append((inside, values))
                covered |= inside
        components = max((len(values) for _, values in parts), default=self.dim if vector else 1)
        width = max((values.shape[2] for _, values in parts), default=1)
        result = np.zeros((components, len(cells), width))
        for inside, values in parts:
            result[:, inside] = widened(values, components)
        if required and (missing := np.count_nonzero(~covered)):
            raise InputError(
                f"{name} gives no value on {missing} cells; the subdomains of the mesh are: "
                + ", ".join(map(str, self.mesh.subdomains or ["none"]))
            )
        return result


def call(
    function: Any, name: str, x: Array, t: float, sign: Sign = "finite", vector: bool = False
) -> Array:
    """Return a user's `f(x)` or `f(x, t)` as a checked array `(components, *x.shape[1:])`."""
    if isinstance(function, Series):
        result = function(t)
    else:
        result = function(x, float(t)) if depends_on_time(function) else function(x)
    shape = x.shape[1:]
    if len(x) == 1 and not isinstance(result, list | tuple):  # a formula in x keeps x's first axis
        result = result[0] if np.shape(result) in (x.shape, (1,)) else result
        result = [result] if vector else result
    listed = isinstance(result, list | tuple) or np.shape(result) in (x.shape, x.shape[:1])
    if vector and not listed and np.ndim(result) == 0 and result == 0:
        result, listed = [0.0] * len(x), True
    if vector and not (listed and len(result) == len(x)):
        raise InputError(f"{name} must return {len(x)} components, one per axis")
    components = [real_array(entry, name) for entry in (result if vector else [result])]
    for component in components:
        if component.shape not in ((), shape):
            raise InputError(
                f"{name} returned shape {component.shape} for x of shape {x.shape}; "
                f"it must return a number or shape {shape}"
            )
        check_values(component, name, sign, x)
    if all(component.ndim == 0 for component in components):
        shape = (1,) * len(shape)
    return np.array([np.broadcast_to(component, shape) for component in components])
