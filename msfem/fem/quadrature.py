"""The quadrature rule, and scikit-fem's shape functions at its points."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import skfem
from skfem.quadrature import get_quadrature

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.problem.fields import quadrature_rules

_MESH_TYPES = {
    skfem.ElementTriP1: skfem.MeshTri,
    skfem.ElementQuad1: skfem.MeshQuad,
    skfem.ElementTetP1: skfem.MeshTet,
    skfem.ElementHex1: skfem.MeshHex,
}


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


@cache
def rule(element: Any, at_corners: bool = False) -> Rule:
    """The second-order rule of an element class: two Gauss points per axis on boxes.

    `at_corners` moves each point to its nearest corner. Coefficients are still read at the Gauss
    points, as one that jumps between cells has no value at a corner.
    """
    points, weights = get_quadrature(element.refdom, 2)
    if at_corners:
        points = element.doflocs[rule(element).values.argmax(axis=0)].T.astype(float)
    shapes = [element().lbasis(points, corner) for corner in range(element.refdom.nnodes)]
    values, gradients = (np.array(part) for part in zip(*shapes, strict=True))
    return Rule(points, weights, values, gradients.swapaxes(0, 1))


def geometry(element: Any, at_corners: bool, points: Array, connectivity: Array) -> Geometry:
    """Gradients and volume weights on the cells `connectivity`, of shape `(corners, cells)`."""
    corners = np.take(points, connectivity, axis=1)
    edges = corners - corners[:, :1]
    size = np.abs(edges[:, :, 0]).max(axis=1)
    if np.all(np.abs(edges - edges[:, :, :1]).max(axis=(1, 2)) <= 1e-10 * size):
        # Rounded, so that the cells of a uniform box share one entry.
        return _one_cell(
            element, at_corners, tuple(float(f"{x:.12e}") for x in edges[:, :, 0].ravel())
        )
    return _mapped(element, at_corners, points - points[:, :1], connectivity)


@lru_cache(maxsize=64)
def _one_cell(element: Any, at_corners: bool, coordinates: tuple[float, ...]) -> Geometry:
    corners = element.refdom.nnodes
    points = np.reshape(coordinates, (-1, corners))
    return _mapped(element, at_corners, points, np.arange(corners)[:, None])


def _mapped(element: Any, at_corners: bool, points: Array, connectivity: Array) -> Geometry:
    arrays = (np.ascontiguousarray(array) for array in (points, connectivity))
    mesh = _MESH_TYPES[element](*arrays, sort_t=False, validate=False)
    quadrature = rule(element, at_corners)[:2]
    with np.errstate(divide="ignore", invalid="ignore"):
        basis = skfem.CellBasis(mesh, element(), quadrature=quadrature, disable_doflocs=True)
    gradients = np.stack([function[0].grad for function in basis.basis], axis=1)
    if not np.isfinite(gradients).all():
        raise InputError("mesh has a cell of zero volume" + " at a corner" * at_corners)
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
