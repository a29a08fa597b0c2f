"""The reaction from a few nodes per coarse cell (Q-DEIM).

In each cell, U holds the leading singular vectors of a `Span`, whose slow modes make up most of u.
R is interpolated in U from as many nodes as U has columns, so that

    Pᵀ M_h R  ≈  Pᵀ M_h U (U at the nodes)⁻¹ (R at the nodes),

which costs the same on any fine mesh.
"""

from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array, dot, orthonormalizer
from msfem.compiled import OutInts, Table, kernel
from msfem.fem.region import Region
from msfem.reduction.span import Span

VALIDATION_POINTS = 8  # further nodes per cell, at which the interpolation is checked
_CANDIDATES_PER_FUNCTION = 10


def interpolation(
    region: Region,
    values: list[Array],
    norms: Array,
    matrices: Sequence[tuple[Array, Array]],
    modes: list[int],
    tolerance: float,
) -> tuple[Array, Array, list[Array]]:
    """One cell's nodes, prediction and weights. `norms` are those of the whole functions."""
    span, size = Span(region, values, matrices, modes), len(region.nodes)
    random = np.random.default_rng(0)
    candidates, stands_for = _candidates(span, size, random)
    rows = span.at(candidates)
    weighted = rows * np.sqrt(stands_for)
    gram = weighted @ weighted.T
    norms = np.append(norms, np.sqrt(np.diagonal(gram)[len(norms) :]))
    to_u = orthonormalizer(gram, max(tolerance, 1e-7), norms)

    jitter = 1 + 1e-3 * random.random(len(candidates))  # so that rounding never breaks a tie
    pivots = np.empty(to_u.shape[1], np.int64)
    _pivot((rows * jitter).T @ to_u, pivots)
    nodes, interpolate = candidates[pivots], to_u @ np.linalg.inv(rows[:, pivots].T @ to_u)
    others = np.delete(np.arange(size), nodes) if len(nodes) < size else nodes
    witnesses = others[(_draws(VALIDATION_POINTS, random) * len(others)).astype(int)]

    ends = np.cumsum([own.shape[1] for own in values])
    *of_basis, (of_one, *_) = np.split(span.integrals().T, ends)
    predicted = np.vstack([span.at(witnesses).T, of_one / of_one[ends[-1]]])
    return (
        np.append(witnesses, nodes),
        predicted @ interpolate,
        [own @ interpolate for own in of_basis],
    )


def _candidates(span: Span, size: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Enough of the `size` nodes to show the whole span, and how many nodes each stands for."""
    count = _CANDIDATES_PER_FUNCTION * len(span)
    if size <= 1.5 * count:
        return np.arange(size), np.ones(size)
    chances = span.importance()
    ends = np.cumsum(chances)
    nodes = np.unique(np.searchsorted(ends, _draws(count, random) * ends[-1]))
    return nodes, np.maximum(1 / (count * chances[nodes]), 1.0)


def _draws(count: int, random: np.random.Generator) -> Array:
    """One number from each of `count` equal parts of (0, 1)."""
    return (np.arange(count) + random.random(count)) / count


@kernel
def _pivot(span: Table, pivots: OutInts) -> None:
    """Choose rows one by one, each the farthest from the span of those before, as QR does."""
    (count, rank), rows = span.shape, span.ravel()
    axes, seen, distances = np.zeros(rank * rank), np.zeros(count, np.int64), np.empty(count)
    for i in range(count):
        distances[i] = dot(rows, i * rank, rows, i * rank, rank)
    for step in range(rank):
        farthest = -np.inf
        for i in range(count):
            while seen[i] < step and distances[i] > farthest:  # distances only shrink
                distances[i] -= dot(rows, i * rank, axes, seen[i] * rank, rank) ** 2
                seen[i] += 1
            if distances[i] > farthest:
                farthest, pivots[step] = distances[i], i
        distances[pivots[step]], new = -np.inf, axes[step * rank : (step + 1) * rank]
        for k in range(rank):
            new[k] = span[pivots[step], k]
        for earlier in range(step):
            overlap, axis = dot(new, 0, axes, earlier * rank, rank), axes[earlier * rank :]
            for k in range(rank):
                new[k] -= overlap * axis[k]
        scale = dot(new, 0, new, 0, rank) ** -0.5
        for k in range(rank):
            new[k] *= scale
