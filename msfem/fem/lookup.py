"""Any coefficient as a function of x."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from msfem.arguments import Sign
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fem.corners import Corners, disagreeing_nodes, mean_at_nodes, means_are_unweighted
from msfem.fem.locator import Locator
from msfem.fem.mesh import FineMesh, call
from msfem.fem.point_cache import PointCache
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.problem.coefficients import Coefficient, Diagonal, Tensor, check_fits, freeze
from msfem.problem.flow import DarcyVelocity
from msfem.problem.problem import check_mesh

_announced = ContextVar["PointsInCells | None"]("announced", default=None)


def lookup(mesh: Any, coefficient: Coefficient) -> Callable[[Array], Array]:
    """Return a coefficient as a function of points `(dim, ...)`, for a reaction or an `f(x, t)`.

    In a reaction, each cell sees its own value, so lookups may be combined in any formula. Called
    elsewhere at a node of the mesh, it gives the mean of the cells around, weighted by volume.
    A flat array may also have a value per node. A velocity, a `Diagonal` or a `Tensor` gives its
    components along the first axes.

    Examples:
        >>> rate = msfem.lookup(msfem.box((2, 2)), [[1.0, 2.0], [3.0, 4.0]])
        >>> rate(np.array([[0.2, 0.8], [0.2, 0.2]]))
        array([1., 3.])
    """
    check_mesh(mesh)
    fine = FineMesh(mesh)

    def of(value: Coefficient) -> Callable[[Array], Array]:
        if isinstance(value, DarcyVelocity):
            check_fits(value, "the coefficient of lookup", mesh)
            value = tuple(value.values.mean(axis=2))
        if isinstance(value, Tensor | Diagonal):
            value = value.rows if isinstance(value, Tensor) else value.entries
        if isinstance(value, tuple):
            return _Stacked([of(part) for part in value])
        return Lookup(fine, value, "the coefficient of lookup")

    return of(coefficient)


class PointsInCells:
    """Points at which a user's function is read, and the cell that each belongs to.

    The function hands only the coordinates on to its lookups. So a run announces the cells, which
    spares the lookups a search, and learns in return which lookups the function calls.

    Attributes:
        x: The points, `(dim, n)`.
        corners: The corner that each lies in; None if that is not known.
        lookups: Those on this mesh that have been called.
        values: Those of each lookup at these points.
    """

    def __init__(self, fine: FineMesh, x: Array, corners: Corners | None) -> None:
        self.fine, self.x, self.corners = fine, x, corners
        self.lookups = WeakSet["Lookup"]()
        self.values = WeakKeyDictionary["Lookup", Array]()

    @contextmanager
    def announced(self) -> Iterator[None]:
        """Make these points known to the lookups that this thread calls."""
        token = _announced.set(self)
        try:
            yield
        finally:
            _announced.reset(token)


class Lookup(DropsCachesWhenPickled):
    """One scalar coefficient as a function of x."""

    def __init__(self, fine: FineMesh, value: Any, name: str, sign: Sign = "finite") -> None:
        self._fine, self._name, self._sign = fine, name, sign
        self._value = value = freeze(value, name, sign)
        self._is_nodal = np.shape(value) == (fine.node_count,) != (fine.cell_count,)
        check_fits(value, name, fine.mesh, nodal=self._is_nodal)
        fine.warn_of_transposed(value, name)

    def __call__(self, x: Array) -> Array:
        x = np.asarray(x, dtype=float)
        if x.shape[:1] != (self._fine.dim,):
            raise InputError(f"lookup needs points of shape ({self._fine.dim}, ...), not {x.shape}")
        if callable(self._value):
            return np.broadcast_to(
                call(self._value, self._name, x, 0.0, self._sign)[0], x.shape[1:]
            )
        if isinstance(self._value, float) or not x.size:
            return np.full(x.shape[1:], self._value if x.size else 0.0)
        points = x.reshape(len(x), -1)
        if means_are_unweighted():
            values = self._read(points, mean_at_nodes(self._fine, self._at_corners()))
        elif (announced := self._at_announced(points)) is not None:
            values = announced
        else:
            values = self._known.get(points, lambda own: self._read(own, self._at_nodes))
        return values.reshape(x.shape[1:]).copy()

    @lazy
    def jumps(self) -> Array:
        """Whether the cells around each node give different values."""
        return disagreeing_nodes(self._fine, self._at_corners())

    def _at_announced(self, points: Array) -> Array | None:
        """Return the values at the points, if a run has announced their cells."""
        announced = _announced.get()
        if announced is None or not self._is_on(announced.fine):
            return None
        announced.lookups.add(self)
        corners = announced.corners
        if corners is None or not np.array_equal(points, announced.x):
            return None
        if self not in announced.values:
            announced.values[self] = (
                np.asarray(self._value)[corners.nodes]
                if self._is_nodal
                else self._in_cells(corners.cells, points[..., None])[:, 0]
            )
        return announced.values[self]

    def _is_on(self, fine: FineMesh) -> bool:
        """Return whether a mesh has this lookup's nodes and cells, whatever parts it names."""
        pairs = (fine.mesh.p, self._fine.mesh.p), (fine.mesh.t, self._fine.mesh.t)
        if fine not in self._meshes:
            self._meshes[fine] = all(a is b or np.array_equal(a, b) for a, b in pairs)
        return self._meshes[fine]

    def _read(self, points: Array, at_nodes: Array) -> Array:
        fine, value = self._fine, self._value
        nodes = fine.search_nodes(points) if means_are_unweighted() else fine.nodes_at(points)
        result, between = np.asarray(value if self._is_nodal else at_nodes)[nodes], nodes < 0
        if not between.any():
            return result
        if fine.is_raster(value):
            result[between] = fine.read(value, points[:, between])
            return result
        located = self._locator.locate_all(points[:, between])
        if self._is_nodal:
            result[between] = located.interpolate(value)
        else:
            result[between] = self._in_cells(located.cells, points[:, between, None])[:, 0]
        return result

    def _in_cells(self, cells: Array, x: Array) -> Array:
        required = self._sign == "positive" and isinstance(self._value, Mapping)
        values = self._fine.evaluate(
            self._value, self._name, cells=cells, x=x, sign=self._sign, required=required
        )
        return np.broadcast_to(values[0], x.shape[1:])

    def _at_corners(self) -> Array:
        mesh = self._fine.mesh
        if self._is_nodal:
            return self._value[mesh.t.T]
        return self._in_cells(np.arange(self._fine.cell_count), mesh.p[:, mesh.t.T])

    @lazy
    def _at_nodes(self) -> Array:
        return mean_at_nodes(self._fine, self._at_corners())

    @lazy
    def _locator(self) -> Locator:
        return Locator(self._fine)

    @lazy
    def _known(self) -> PointCache[Array]:
        return PointCache(self._fine.node_count)

    @lazy
    def _meshes(self) -> WeakKeyDictionary[FineMesh, bool]:
        return WeakKeyDictionary()


class _Stacked:
    def __init__(self, parts: list[Callable[[Array], Array]]) -> None:
        self._parts = parts

    def __call__(self, x: Array) -> Array:
        return np.array([part(x) for part in self._parts])
