"""The reaction from a few nodes per coarse cell (Q-DEIM).

In each cell, U spans the basis functions of all species, the linear polynomials, and the products
of the cell's slowest modes, which make up most of u. R is interpolated in U from as many nodes as
U has columns, so that

    Pᵀ M_h R  ≈  Pᵀ M_h U (U at the nodes)⁻¹ (R at the nodes),

which costs the same on any fine mesh.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr

from msfem.arrays import Array, orthonormalizer
from msfem.fine.region import Region
from msfem.local_solvers.columns import multiply

WITNESSES = 8  # further nodes per cell, at which the interpolation is checked
_CANDIDATES_PER_NODE = 12
_RANDOM_FIELDS = 24


def interpolation(
    region: Region,
    values: list[Array],
    norms: Array,
    matrices: Sequence[tuple[Array, Array]],
    modes: list[int],
    tolerance: float,
) -> tuple[Array, Array, list[Array]]:
    """One cell's nodes, prediction and weights. `norms` are those of the whole functions."""
    slow = [
        _slow_modes(own, *pair, count)
        for own, pair, count in zip(values, matrices, modes, strict=True)
    ]
    centred = region.points - region.points.mean(axis=1, keepdims=True)
    linear = [*(own.T for own in values), np.ones_like(centred[:1]), centred]
    end, pairs = sum(map(len, linear)), sum(len(own) * (len(own) + 1) // 2 for own in slow)
    rows = np.empty((end + pairs, centred.shape[1]))
    np.concatenate(linear, out=rows[:end])
    for later in (own[k:] for own in slow for k in range(len(own))):
        end += len(np.multiply(later[0], later, out=rows[end : end + len(later)]))
    gram = rows @ rows.T
    norms = np.append(norms, np.sqrt(np.diagonal(gram)[len(norms) :]))
    to_span, size = orthonormalizer(gram, max(tolerance, 1e-7), norms), rows.shape[1]
    random = np.random.default_rng(0)
    nodes = _interpolation_nodes(rows, to_span, random)
    inverse = np.linalg.inv(rows[:, nodes].T @ to_span)
    others = np.delete(np.arange(size), nodes) if len(nodes) < size else nodes
    witnesses = others[
        ((np.arange(WITNESSES) + random.random(WITNESSES)) * len(others) / WITNESSES).astype(int)
    ]
    # One pass over the rows gives their integrals against 1 and against each function.
    loads = multiply(region.unit_mass, np.hstack([np.ones((size, 1)), *values]))
    starts = np.cumsum([1, *(own.shape[1] for own in values[:-1])])
    total, *weights = np.split(np.dot(rows, loads).T @ to_span @ inverse, starts)
    return (
        np.append(witnesses, nodes),
        np.vstack([rows[:, witnesses].T @ to_span @ inverse, total / loads[:, 0].sum()]),
        weights,
    )


def _slow_modes(values: Array, mass: Array, stiffness: Array, count: int) -> Array:
    """The `count` functions of least energy in a cell, `(count, nodes)`."""
    orthonormal = orthonormalizer(mass, 1e-5)
    energies, vectors = np.linalg.eigh(orthonormal.T @ (stiffness + stiffness.T) @ orthonormal)
    # Modes of equal energy stay together, or rounding would choose among them.
    count = int((energies[: 2 * count] <= 1.001 * energies[:count].max(initial=-np.inf)).sum())
    return (orthonormal @ vectors[:, :count]).T @ values.T


def _interpolation_nodes(rows: Array, to_span: Array, random: np.random.Generator) -> Array:
    """The pivots of a QR of Uᵀ = `to_span`ᵀ `rows`, among candidates drawn where U is large."""
    size, rank = rows.shape[1], to_span.shape[1]
    candidates = np.arange(size)
    if size > _CANDIDATES_PER_NODE * rank:
        # The leverages add up to the rank, so a node that a direction depends on is drawn.
        # A few random fields of the span show them, at a fraction of the cost of forming U.
        fields = (to_span @ random.normal(size=(rank, _RANDOM_FIELDS))).T @ rows
        leverage = np.cumsum(np.einsum("kn,kn->n", fields, fields))
        draws = np.arange(_CANDIDATES_PER_NODE * rank) + random.random(_CANDIDATES_PER_NODE * rank)
        candidates = np.unique(np.searchsorted(leverage, draws * (leverage[-1] / len(draws))))
    jitter = 1 + 1e-3 * random.random(len(candidates))  # so that rounding never breaks a tie
    span = (rows[:, candidates] * jitter).T @ to_span
    pivots = qr(span.T, overwrite_a=True, mode="raw", pivoting=True, check_finite=False)[2]
    return candidates[pivots[:rank]]
