"""Diffusion and convection along the edges of the cells: on boxes, a 5- or 7-point stencil."""

from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.fem.quadrature import ShapeFunctions


@cache
def edges(element: Any) -> Array:
    """Return the first and the second corner of each edge of an element class, `(2, edges)`."""
    places = element.doflocs
    pairs = combinations(range(len(places)), 2)
    along = (
        pair for pair in pairs if is_simplex(element) or np.ptp(places[[*pair]], axis=0).sum() == 1
    )
    return np.array(list(along)).T


def is_simplex(element: Any) -> bool:
    """Return whether an element class is a triangle or a tetrahedron."""
    return bool(len(element.doflocs) == element.doflocs.shape[1] + 1)


def edge_matrices(element: Any, coefficient: Array) -> Array:
    """Return Σ (σ δu δv + F δu v̄) over each cell's edges, as `(cells, corners²)`.

    Args:
        coefficient: The conductances σ, then perhaps the fluxes F, of the edges: `(rows, cells)`.
    """
    rise = _differences(element)
    tables = [test[:, :, None] * rise[:, None, :] for test in (rise, np.abs(rise) / 2)]
    table = np.concatenate(tables).reshape(2 * len(rise), -1)
    return np.dot(coefficient.T, table[: len(coefficient)])


def rough_conductances(element: Any, corners: Array, diffusion: Array) -> Array:
    """Return sᵀκs / |s|⁴ · volume / 2^(dim − 1) for the edges s of quadrilaterals or hexahedra.

    None is negative, so multigrid copes with them at any anisotropy. On boxes they are the
    stiffness with the corners as quadrature points, and within 3^(dim − 1) of the exact one.

    Args:
        corners: The coordinates, `(dim, corners, cells or 1)`.
        diffusion: Its diagonal, `(components, cells or 1, points)`.
    """
    dim, spans = len(corners), (_differences(element) @ corners) ** 2
    squares = spans.sum(axis=0)
    volumes = np.exp(np.log(squares).mean(axis=0) * dim / 2)
    shares = spans / squares**2 * volumes / 2 ** (dim - 1)
    return (diffusion.mean(axis=2)[:, None] * shares).sum(axis=0)


def edge_fluxes(phi: ShapeFunctions, corners: Array, velocity: Array) -> Array:
    """Return fluxes F `(edges, cells or 1)`, such that −∫ velocity·∇φᵢ leaves corner i.

    On a simplex, F = −∫ (∇φᵢ·∇φⱼ) velocity·(xⱼ − xᵢ). So an edge that conducts nothing carries
    nothing, where upwinding would cost an order. Otherwise F = ∫ (φᵢ + φⱼ) velocity·∇ξ, with ξ the
    reference coordinate along the edge.
    """
    element, values, gradients, dx = phi
    (first, second), rise = edges(element), _differences(element)
    if is_simplex(element):
        products = (gradients[..., 0][:, first] * gradients[..., 0][:, second]).sum(axis=0)
        return -products * ((rise @ corners) * (velocity * dx).sum(axis=2)[:, None]).sum(axis=0)
    along = rise @ element.doflocs @ element.doflocs.T
    slopes = np.einsum("dieq,deq->ieq", gradients, velocity * dx)
    ends = np.abs(rise) @ values[0, :, 0]
    return np.einsum("li,lq,ieq->le", along, ends, slopes, optimize=True)


def fitted_conductances(conductances: Array, fluxes: Array) -> Array:
    """Return σ = (F/2) coth(F / 2D) − D, which Scharfetter and Gummel (1969) add to D.

    It is F² / 12D where diffusion dominates, and plain upwinding where there is none.
    """
    half, conductances = np.abs(fluxes) / 2, np.maximum(conductances, 0.0)
    with np.errstate(all="ignore"):
        peclet = half / conductances
        share = np.where(peclet > 1e-3, 1 / np.tanh(peclet) - 1 / peclet, peclet / 3)
    return np.where(half > 0, half * share, 0.0)


@cache
def _differences(element: Any) -> Array:
    """Return the matrix `(edges, corners)` that takes differences along the edges."""
    first, second = np.eye(len(element.doflocs))[edges(element)]
    return second - first
