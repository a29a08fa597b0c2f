"""The reaction from a few nodes per coarse cell (Q-DEIM).

In each cell, U holds the leading singular vectors of a `Span`, whose slow modes make up most of u.
R is interpolated in U from as many nodes as U has columns, so that

    Pᵀ M_h R  ≈  Pᵀ M_h U (U at the nodes)⁻¹ (R at the nodes),

which costs the same on any fine mesh.
"""

from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array, orthonormalizer
from msfem.fem.region import Region
from msfem.reduction.qdeim import interpolation_points
from msfem.reduction.span import Span

VALIDATION_POINTS = 8  # further nodes per cell, at which the interpolation is checked
_CANDIDATES_PER_FUNCTION = 10  # a sample this large has nearly the Gram matrix of all nodes


def interpolation(
    region: Region,
    values: list[Array],
    norms: Array,
    matrices: Sequence[tuple[Array, Array]],
    modes: list[int],
    tolerance: float,
) -> tuple[Array, Array, list[Array]]:
    """Return one cell's nodes, prediction and weights, as `DEIM` describes them.

    Args:
        values: By species, the basis functions in the cell, `(nodes, k)`.
        norms: The Euclidean norms of those functions on the whole mesh.
        matrices: By species, the cell's blocks of M and A.
        modes: By species, the number of slow modes whose products join the span.
        tolerance: The relative singular value at which the span is cut.
    """
    span, size = Span(region, values, matrices, modes), len(region.nodes)
    random = np.random.default_rng(0)
    candidates, stands_for = _candidates(span, size, random)
    rows = span.at(candidates)
    weighted = rows * np.sqrt(stands_for)
    gram = weighted @ weighted.T
    norms = np.append(norms, np.sqrt(np.diagonal(gram)[len(norms) :]))
    to_u = orthonormalizer(gram, max(tolerance, 1e-7), norms)

    jitter = 1 + 1e-3 * random.random(len(candidates))  # so that rounding never breaks a tie
    pivots = interpolation_points((rows * jitter).T @ to_u)
    nodes, interpolate = candidates[pivots], to_u @ np.linalg.inv(rows[:, pivots].T @ to_u)
    others = np.delete(np.arange(size), nodes) if len(nodes) < size else nodes
    validation = others[(_draws(VALIDATION_POINTS, random) * len(others)).astype(int)]

    ends = np.cumsum([own.shape[1] for own in values])
    *of_basis, (of_one, *_) = np.split(span.integrals().T, ends)
    predicted = np.vstack([span.at(validation).T, of_one / of_one[ends[-1]]])
    return (
        np.append(validation, nodes),
        predicted @ interpolate,
        [own @ interpolate for own in of_basis],
    )


def _candidates(span: Span, size: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Return a sample of the nodes by importance, and how many nodes each stands for."""
    count = _CANDIDATES_PER_FUNCTION * len(span)
    if size <= 1.5 * count:
        return np.arange(size), np.ones(size)
    chances = span.importance()
    ends = np.cumsum(chances)
    nodes = np.unique(np.searchsorted(ends, _draws(count, random) * ends[-1]))
    return nodes, np.maximum(1 / (count * chances[nodes]), 1.0)


def _draws(count: int, random: np.random.Generator) -> Array:
    """Return one number from each of `count` equal parts of (0, 1)."""
    return (np.arange(count) + random.random(count)) / count
