"""Any coefficient as a function of x."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from msfem.arguments import Sign
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fine.locator import Locator
from msfem.fine.mesh import FineMesh, call
from msfem.lazy import TravelsLight, lazy
from msfem.problem.coefficients import Coefficient, Diagonal, Tensor, check_fits, freeze
from msfem.problem.flow import DarcyVelocity
from msfem.problem.problem import check_mesh

_REMEMBERED = 12  # points per node of the mesh


def lookup(mesh: Any, coefficient: Coefficient) -> Callable[[Array], Array]:
    """A coefficient as a function of points `(dim, ...)`, for a reaction or an `f(x, t)`.

    At a node of the mesh, which is where reactions are read, it is the mean of the cells around.
    A flat array may also have a value per node. A velocity, a `Diagonal` or a `Tensor` gives its
    components along the first axes.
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


class Lookup(TravelsLight):
    """One scalar coefficient. A run asks for the same points at each step, so it keeps them."""

    def __init__(self, fine: FineMesh, value: Any, name: str, sign: Sign = "finite") -> None:
        self._fine, self._name, self._sign = fine, name, sign
        self._value = value = freeze(value, name, sign)
        self._is_nodal = np.shape(value) == (fine.node_count,) != (fine.cell_count,)
        check_fits(value, name, fine.mesh, nodal=self._is_nodal)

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
        key = points.shape, points[:, :: 1 + points.shape[1] // 8].tobytes()
        known = self._known.get(key)
        if known is None or not np.array_equal(known[0], points):
            if sum(len(each[1]) for each in list(self._known.values())) > _REMEMBERED * len(
                self._at_nodes
            ):
                self._known.clear()
            known = self._known[key] = points.copy(), self._read(points)
        return known[1].reshape(x.shape[1:]).copy()

    def _read(self, points: Array) -> Array:
        fine, value = self._fine, self._value
        nodes = fine.nodes_at(points)
        result, between = self._at_nodes[nodes], nodes < 0
        if not between.any():
            return result
        if isinstance(value, np.ndarray) and value.ndim > 1:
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

    @lazy
    def _at_nodes(self) -> Array:
        if self._is_nodal:
            return self._value
        fine = self._fine
        x = fine.mesh.p[:, fine.mesh.t.T]
        return fine.mean_at_nodes(self._in_cells(np.arange(fine.cell_count), x))

    @lazy
    def _locator(self) -> Locator:
        return Locator(self._fine)

    @lazy
    def _known(self) -> dict[Any, tuple[Array, Array]]:
        return {}


class _Stacked:
    def __init__(self, parts: list[Callable[[Array], Array]]) -> None:
        self._parts = parts

    def __call__(self, x: Array) -> Array:
        return np.array([part(x) for part in self._parts])
