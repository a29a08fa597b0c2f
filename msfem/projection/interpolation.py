"""The reaction from a few nodes per coarse cell (Q-DEIM).

In each cell, U spans the basis functions of all species, the linear polynomials, and the products
of the cell's slowest modes, which make up most of u. R is interpolated in U from as many nodes as
U has columns, so that

    Pᵀ M_h R  ≈  Pᵀ M_h U (U at the nodes)⁻¹ (R at the nodes),

which costs the same on any fine mesh.
"""

from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array, dot, orthonormalizer
from msfem.compiled import OutInts, OutTable, Table, kernel
from msfem.fine.region import Region
from msfem.local_solvers.columns import multiply
from msfem.local_solvers.dense import GEMM, subtract_product

WITNESSES = 8  # further nodes per cell, at which the interpolation is checked
_CANDIDATES_PER_ROW = 10
_STRIP = 128  # nodes, whose products fit in the cache


def interpolation(
    region: Region,
    values: list[Array],
    norms: Array,
    matrices: Sequence[tuple[Array, Array]],
    modes: list[int],
    tolerance: float,
) -> tuple[Array, Array, list[Array]]:
    """One cell's nodes, prediction and weights. `norms` are those of the whole functions."""
    found = [
        _modes(own, *pair, count) for own, pair, count in zip(values, matrices, modes, strict=True)
    ]
    slow, size = [every[:count] for every, count in found], len(region.nodes)
    centred = region.points - region.points.mean(axis=1, keepdims=True)
    linear, random = np.hstack([*values, np.ones((size, 1)), centred.T]), np.random.default_rng(0)
    count = linear.shape[1] + sum(len(own) * (len(own) + 1) // 2 for own in slow)
    candidates, stands_for = _candidates(found, _CANDIDATES_PER_ROW * count, random)
    rows = _spanning(linear, slow, candidates)
    weighted = rows * np.sqrt(stands_for)
    gram = weighted @ weighted.T
    norms = np.append(norms, np.sqrt(np.diagonal(gram)[len(norms) :]))
    to_span = orthonormalizer(gram, max(tolerance, 1e-7), norms)
    jitter = 1 + 1e-3 * random.random(len(candidates))  # so that rounding never breaks a tie
    pivots = np.empty(to_span.shape[1], np.int64)
    _pivot((rows * jitter).T @ to_span, pivots)
    nodes, to_rows = candidates[pivots], to_span @ np.linalg.inv(rows[:, pivots].T @ to_span)
    others = np.delete(np.arange(size), nodes) if len(nodes) < size else nodes
    witnesses = others[(_draws(WITNESSES, random) * len(others)).astype(int)]
    loads, integrals = multiply(region.unit_mass, linear), np.zeros((count, linear.shape[1]))
    end = len(np.dot(linear.T, loads, out=integrals[: linear.shape[1]]))
    for own in slow:
        end += _integrate_products(GEMM, own, loads, integrals[end:])
    ends = np.cumsum([own.shape[1] for own in values])
    *weights, rest = np.split(integrals.T @ to_rows, ends)
    mean = rest[0] / integrals[ends[-1], ends[-1]]
    prediction = np.vstack([_spanning(linear, slow, witnesses).T @ to_rows, mean])
    return np.append(witnesses, nodes), prediction, weights


def _modes(values: Array, mass: Array, stiffness: Array, count: int) -> tuple[Array, int]:
    """A cell's orthonormal functions by rising energy, `(k, nodes)`; and about `count`."""
    orthonormal = orthonormalizer(mass, 1e-5)
    energies, vectors = np.linalg.eigh(orthonormal.T @ (stiffness + stiffness.T) @ orthonormal)
    # Modes of equal energy stay together, or rounding would choose among them.
    count = int((energies[: 2 * count] <= 1.001 * energies[:count].max(initial=-np.inf)).sum())
    return (orthonormal @ vectors).T @ values.T, count


def _spanning(linear: Array, slow: list[Array], nodes: Array) -> Array:
    """The columns of `linear` and the products of each species' modes at some nodes, as rows."""
    modes = [(own.take(nodes, axis=1), *np.triu_indices(len(own))) for own in slow]
    return np.vstack([linear[nodes].T, *(own[i] * own[j] for own, i, j in modes)])


def _candidates(
    modes: list[tuple[Array, int]], count: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """About `count` nodes that show all of U, and how many nodes each stands for.

    They are drawn evenly, where the basis is large, and where products of slow modes are.
    """
    size = modes[0][0].shape[1]
    if size <= 1.5 * count:
        return np.arange(size), np.ones(size)
    densities = [np.ones(size)]
    for every, slow in modes:
        squares = [np.einsum("kn,kn->n", own, own) for own in (every[:slow], every[slow:])]
        densities += [squares[0] + squares[1], squares[0] ** 2]
    density = np.mean([each / each.sum() for each in densities if each.any()], axis=0)
    ends = np.cumsum(density)
    nodes = np.unique(np.searchsorted(ends, _draws(count, random) * ends[-1]))
    return nodes, np.maximum(1 / (count * density[nodes]), 1.0)


def _draws(count: int, random: np.random.Generator) -> Array:
    """One number from each of `count` equal parts of (0, 1)."""
    return (np.arange(count) + random.random(count)) / count


@kernel
def _integrate_products(gemm: int, modes: Table, loads: Table, integrals: OutTable) -> int:
    """Add the products, in the order of `_spanning`, times `loads`; and count them."""
    count = len(modes) * (len(modes) + 1) // 2
    products = np.empty((count, _STRIP))
    for start in range(0, len(loads), _STRIP):
        strip, end = loads[start : start + _STRIP], 0
        for i in range(len(modes)):
            for j in range(i, len(modes)):
                first, second = modes[i, start:], modes[j, start:]
                for node in range(len(strip)):
                    products[end, node] = -first[node] * second[node]
                end += 1
        subtract_product(gemm, integrals[:count], products[:, : len(strip)], strip)
    return count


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
