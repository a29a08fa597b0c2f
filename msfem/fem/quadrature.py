"""The quadrature rule, and scikit-fem's shape functions at its points."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import skfem
from skfem.quadrature import get_quadrature

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.problem.fields import quadrature_rules

_MESH_TYPES = {
    skfem.ElementLineP1: skfem.MeshLine1,
    skfem.ElementTriP1: skfem.MeshTri,
    skfem.ElementQuad1: skfem.MeshQuad,
    skfem.ElementTetP1: skfem.MeshTet,
    skfem.ElementHex1: skfem.MeshHex,
}
_CELLS_AT_ONCE = 2**13  # whose corners fit the cache


class Rule(NamedTuple):
    """A rule on the reference cell."""

    points: Array  # (dim, points)
    weights: Array  # (points,)
    values: Array  # (corners, points)
    gradients: Array  # (dim, corners, points)


class Geometry(NamedTuple):
    """Shape-function data on real cells. The cell axis has length 1 if all cells are alike."""

    gradients: Array  # (dim, corners, cells, points)
    dx: Array  # (cells, points)


class ShapeFunctions(NamedTuple):
    """The shape functions φ on some cells. The cell axes have length 1 if all cells are alike."""

    element: Any
    value: Array  # (1, corners, 1, points)
    gradient: Array  # (dim, corners, cells, points)
    dx: Array  # (cells, points)

    def integral(self, weight: Array, test: Array, trial: Array) -> Array:
        """Return ∫ Σₖ weightₖ testₖᵢ trialₖⱼ on each cell, as `(cells or 1, corners²)`.

        Args:
            weight: `(k, cells, points)`; an axis of length 1 is broadcast.
            test: `value`, `gradient`, or k of their components.
            trial: Likewise.
        """
        if len(self.dx) > 1:
            products = np.einsum("dieq,djeq->eij", test * (weight * self.dx)[:, None], trial)
            return products.reshape(len(products), -1)
        # On equal cells, all matrices come from one product of the weights with a small table.
        table = np.einsum("diq,djq,q->dqij", test[:, :, 0], trial[:, :, 0], self.dx[0])
        constant = tuple(axis for axis, n in enumerate(weight.shape[::2]) if n == 1)
        table = table.sum(axis=constant).reshape(-1, test.shape[1] ** 2)
        return np.dot(weight.swapaxes(0, 1).reshape(weight.shape[1], -1), table)


@dataclass(frozen=True)
class Quadrature:
    """Gauss quadrature of second order, with the consistent mass matrix."""

    def rule(self, element: Any) -> Rule:
        """Return the rule at which terms take the shape functions of an element class."""
        return rule(element)

    def masses(self, matrices: Array) -> Array:
        """Return the mass matrices to use, from the consistent ones `(cells, corners²)`."""
        return matrices


class LumpedQuadrature(Quadrature):
    """Gauss quadrature, with the mass matrix lumped by rows."""

    def masses(self, matrices: Array) -> Array:
        size = round(matrices.shape[1] ** 0.5)
        sums = matrices.reshape(-1, size, size).sum(axis=2)
        return (sums[..., None] * np.eye(size)).reshape(matrices.shape)


class CornerQuadrature(LumpedQuadrature):
    """Each Gauss point moved to its nearest corner, with the mass matrix lumped by rows.

    Coefficients are still read at the Gauss points, as one that jumps between cells has no value
    at a corner.
    """

    def rule(self, element: Any) -> Rule:
        return _corner_rule(element)


GAUSS = Quadrature()


def circumferences(radii: Array) -> Array:
    """Return 2πr, the weight of an axisymmetric integral. It is tiny on the axis, but not zero."""
    return 2 * np.pi * np.maximum(radii, 1e-30)


@cache
def rule(element: Any) -> Rule:
    """Return the Gauss rule of second order of an element class: two points per axis on boxes."""
    return _rule_at(element, *get_quadrature(element.refdom, 2))


@cache
def _corner_rule(element: Any) -> Rule:
    gauss = rule(element)
    corners = element.doflocs[gauss.values.argmax(axis=0)].T.astype(float)
    return _rule_at(element, corners, gauss.weights)


def _rule_at(element: Any, points: Array, weights: Array) -> Rule:
    shapes = [element().lbasis(points, corner) for corner in range(element.refdom.nnodes)]
    values, gradients = (np.array(part) for part in zip(*shapes, strict=True))
    return Rule(points, weights, values, gradients.swapaxes(0, 1))


def common_cell(points: Array, connectivity: Array) -> tuple[float, ...] | None:
    """Return the corners of a cell relative to its first, flat; None unless all cells are alike."""
    edges = points[:, connectivity[:, 0]] - points[:, connectivity[:1, 0]]
    for start in range(0, connectivity.shape[1], _CELLS_AT_ONCE):
        corners = np.take(points, connectivity[:, start : start + _CELLS_AT_ONCE], axis=1)
        misses = np.abs(corners - corners[:, :1] - edges[..., None]).max(axis=(1, 2))
        if not np.all(misses <= 1e-10 * np.abs(edges).max(axis=1)):
            return None
    # Rounded, so that all regions of a uniform box give the same numbers.
    return tuple(float(f"{x:.12e}") for x in edges.ravel())


def mapped_geometry(
    element: Any, quadrature: Quadrature, points: Array, connectivity: Array
) -> Geometry:
    """Return the gradients and volume weights on the cells `(corners, cells)`."""
    arrays = (np.ascontiguousarray(array) for array in (points, connectivity))
    mesh, own = (
        _MESH_TYPES[element](*arrays, sort_t=False, validate=False),
        quadrature.rule(element),
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        basis = skfem.CellBasis(mesh, element(), quadrature=own[:2], disable_doflocs=True)
    gradients = np.stack([function[0].grad for function in basis.basis], axis=1)
    if not np.isfinite(gradients).all():
        raise InputError(
            "mesh has a cell of zero volume" + " at a corner" * (own is not rule(element))
        )
    return Geometry(gradients, basis.dx)


def shape_values(mesh: Any, cells: Array, points: Array) -> Array:
    """Return the shape functions `(corners, n)` of n cells, each at one of the points `(dim, n)`.

    The reference coordinates are found by Newton's method. The values are NaN where that fails.
    """
    element = mesh.elem()
    corners = mesh.p[:, mesh.t[:, cells]] - points[:, None]
    reference = np.tile(element.doflocs.mean(axis=0)[:, None], len(cells))
    for _ in range(25):
        shapes = [element.lbasis(reference, corner) for corner in range(len(mesh.t))]
        values, gradients = (np.array(part) for part in zip(*shapes, strict=True))
        jacobian = np.einsum("din,ian->nda", corners, gradients)
        jacobian[np.linalg.det(jacobian) == 0] = np.nan
        miss = np.einsum("din,in->nd", corners, values)
        step = np.linalg.solve(jacobian, miss[:, :, None])[:, :, 0].T
        unsettled = ~(np.abs(step).max(axis=0) < 1e-10)
        reference = reference - step
        if not (unsettled & (np.abs(reference - 0.5).max(axis=0) < 1.5)).any():
            break
        reference = np.clip(reference, -1, 2)
    return np.where(unsettled, np.nan, values)


def corner_values(element: Any, values: Array) -> Array:
    """Return the L² projection on each cell's shape functions, as `(cells, corners)`.

    Args:
        values: A field at the points of one of scikit-fem's rules, `(cells, points)`.
    """
    points, weights = quadrature_rules(element.refdom)[values.shape[1]]
    shapes = np.array([element().lbasis(points, k)[0] for k in range(element.refdom.nnodes)])
    weighted = shapes * weights
    return values @ np.linalg.lstsq(weighted @ shapes.T, weighted)[0].T
