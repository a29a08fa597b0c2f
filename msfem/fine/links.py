"""Diffusion along the edges of quadrilaterals and hexahedra: a 5- or 7-point stencil.

It has no positive entry off its diagonal, so multigrid copes with it at any anisotropy. On boxes
it is the stiffness matrix with the corners as quadrature points, and within 3^(dim − 1) of that.
"""

from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from msfem.arrays import Array


def link_matrices(element: Any, corners: Array, diffusion: Array) -> Array:
    """Σ w δu δv over each cell's edges s, with w = sᵀκs / |s|⁴ · volume / 2^(dim − 1).

    Args:
        element: The scikit-fem element class.
        corners: The coordinates, `(dim, corners, cells or 1)`.
        diffusion: `(components, cells or 1, points)`.

    Returns:
        `(cells or 1, corners²)`.
    """
    dim, differences = len(corners), _differences(element)
    spans = (differences @ corners) ** 2
    squares = spans.sum(axis=0)
    volumes = np.exp(np.log(squares).mean(axis=0) * dim / 2)
    shares = spans / squares**2 * volumes / 2 ** (dim - 1)
    weights = (diffusion.mean(axis=2)[:, None] * shares).sum(axis=0)
    pairs = differences[:, :, None] * differences[:, None, :]
    return np.dot(weights.T, pairs.reshape(len(pairs), -1))


@cache
def _differences(element: Any) -> Array:
    """From values at the corners to their difference along each edge, `(edges, corners)`."""
    places, unit = element.doflocs, np.eye(len(element.doflocs))
    pairs = combinations(range(len(places)), 2)
    return np.array([unit[i] - unit[j] for i, j in pairs if (places[i] != places[j]).sum() == 1])
