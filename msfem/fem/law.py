"""One law of u, x and t, read at the corners of fine cells."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from msfem.arguments import real_array
from msfem.arrays import Array
from msfem.exceptions import InputError, LawError
from msfem.fem.corners import Corners
from msfem.fem.lookup import PointsInCells
from msfem.fem.mesh import FineMesh
from msfem.problem.coefficients import FrozenDict
from msfem.problem.nonlinear import argument_count

_UNDERSHOOT = 0.01  # of a species' size; this far below zero, a law may be read at zero
_STEP, _ROUNDING = 1e-7, 1e-10  # for differences: of a species' range, and of its value


class _Piece(NamedTuple):
    """The points that one function serves. None is the constant 1."""

    function: Any
    arguments: int
    points: PointsInCells | None


class Law:
    """A law at some corners. It is read once per node, unless it takes x and so may jump there.

    Args:
        law: A function, or a dict of them by subdomain.
        kind: What it must be besides finite.

    Attributes:
        nodes: The node of each point at which it is read.
        points: The point of each corner.
        varies: Whether it takes t.
    """

    def __init__(
        self,
        fine: FineMesh,
        law: Any,
        corners: Corners,
        label: str,
        kind: Literal["finite", "non-negative", "rising"],
    ) -> None:
        self._fine, self.label, self._kind = fine, label, kind
        functions, owner = [law], np.zeros(fine.cell_count, dtype=int)
        if isinstance(law, Mapping):
            functions = [None, *law.values()]
            for number, part in enumerate(law, 1):
                owner[FrozenDict(fine.mesh.subdomains)[part]] = number
        self._pieces, nodes = list[_Piece](), list[Array]()
        self.points = np.empty(len(corners.nodes), dtype=np.intp)
        for number, function in enumerate(functions):
            if not (chosen := owner[corners.cells] == number).any():
                continue
            own, count = corners.take(chosen), argument_count(function) if function else 1
            if count == 1:
                at, places = np.unique(own.nodes, return_inverse=True)
            else:
                at, places = own.nodes, np.arange(len(own.nodes))
            self.points[chosen] = sum(map(len, nodes)) + places
            points = PointsInCells(fine, own.points(fine), own) if count > 1 else None
            self._pieces.append(_Piece(function, count, points))
            nodes.append(at)
        self.nodes, self._starts = np.concatenate(nodes), np.cumsum([0, *map(len, nodes)])
        self.varies = any(piece.arguments == 3 for piece in self._pieces)

    def values(self, u: Array, t: float, chosen: Array | None = None) -> Array:
        """Return the law at all points or some ascending ones, from u there, `(species, points)`.

        Where it fails below zero, as √u does, it is continued by its value at zero, and a negative
        κ counts as none. That lets Newton's method pass through; `require_valid` judges its result.
        """
        values = self._raw(u, t, chosen)
        if (failed := self._fails(values)).any():
            values = np.where(failed, self._raw(np.maximum(u, 0.0), t, chosen), values)
        return np.maximum(values, 0.0) if self._kind == "non-negative" else values

    def slopes(self, u: Array, t: float, values: Array, ranges: Array) -> Array:
        """Return the derivatives by each species, `(species, points)`, from differences.

        Args:
            ranges: How far each species varies.
        """
        result = np.empty(u.shape)
        for s, extent in enumerate(ranges):
            step, moved = _STEP * extent + _ROUNDING * np.abs(u[s]), u.copy()
            for side in (1, -1):  # the law may end just above u
                moved[s] = u[s] + side * step
                slope = (self.values(moved, t) - values) / (moved[s] - u[s])
                result[s] = (
                    slope if side > 0 else np.where(np.isfinite(result[s]), result[s], slope)
                )
                if np.isfinite(result[s]).all():
                    break
        return np.where(np.isfinite(result), result, 0.0)

    def require_valid(self, u: Array, t: float, own: int, ranges: Array) -> None:
        """Raise an error that says where the law is not what it must be, for the species `own`."""
        is_near = u >= -_UNDERSHOOT * np.abs(u).max(axis=1, keepdims=True)
        values = self._raw(u, t)
        if (failed := self._fails(values)).any():
            u = np.where(failed & is_near, np.maximum(u, 0.0), u)
            failed = self._fails(values := self._raw(u, t))
        if failed.any():
            demand = "finite" + " and not negative" * (self._kind == "non-negative")
            raise self.error(f"must be {demand}, but is {values[failed][0]:.6g}", failed, u, t)
        if self._kind == "rising":
            above = u.copy()
            above[own] += _STEP * ranges[own] + _ROUNDING * np.abs(u[own])
            if (falls := self._raw(above, t) < values - 1e-13 * np.abs(values).max()).any():
                raise self.error("must not fall as u rises, but does", falls, u, t)

    def error(self, complaint: str, where: Array, u: Array, t: float) -> LawError:
        """Return the error that names the law, and the first point of a mask with its u."""
        first = int(where.argmax())
        x, state = (
            ", ".join(f"{entry:.6g}" for entry in each)
            for each in (self._fine.mesh.p[:, self.nodes[first]], u[:, first])
        )
        return LawError(
            f"the law of the {self.label} {complaint} at x = ({x}) and t = {t:.6g}, "
            f"where u = ({state})"
        )

    def _fails(self, values: Array) -> Array:
        return ~np.isfinite(values) | ((values < 0) & (self._kind == "non-negative"))

    def _raw(self, u: Array, t: float, chosen: Array | None = None) -> Array:
        values = np.ones(u.shape[1])
        starts = self._starts if chosen is None else np.searchsorted(chosen, self._starts)
        for number, (function, count, points) in enumerate(self._pieces):
            at = slice(*starts[number : number + 2])
            if function is None or at.start == at.stop:
                continue
            if points and points.corners and chosen is not None:
                own = chosen[at] - self._starts[number]
                points = PointsInCells(self._fine, points.x[:, own], points.corners.take(own))
            with np.errstate(all="ignore"):
                if points is None:
                    result = function(u[:, at].copy())
                else:
                    with points.announced():
                        result = function(*(u[:, at].copy(), points.x.copy(), float(t))[:count])
            values[at] = self._checked(result, u[:, at].shape)
        return values

    def _checked(self, result: Any, shape: tuple[int, ...]) -> Array:
        values = real_array(result, f"what the law of the {self.label} returns")
        if values.shape not in ((), (1,), shape[1:], (1, shape[1])):
            raise InputError(
                f"the law of the {self.label} returned shape {values.shape} for u of shape "
                f"{shape}; it must give one value per point. u holds all species, so pick one, "
                "as in u[0]"
            )
        return values.ravel()
