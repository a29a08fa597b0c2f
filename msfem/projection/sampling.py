"""The reaction from a few nodes per coarse cell (Q-DEIM).

In each cell, U spans the basis functions of all species, the linear polynomials, and the products
of the cell's slowest modes, which make up most of u. R is interpolated in U from as many nodes as
U has columns, so that

    Pᵀ M_h R  ≈  Pᵀ M_h U (U at the nodes)⁻¹ (R at the nodes),

which costs the same on any fine mesh.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import qr

from msfem.arrays import Array, dot, orthonormalizer
from msfem.compiled import Floats, Ints, OutTable, Table, kernel
from msfem.fine.region import Region
from msfem.lazy import TravelsLight, lazy
from msfem.local_solvers.columns import multiply
from msfem.patches.workers import Workers
from msfem.projection.galerkin import Galerkin

WITNESSES = 8  # further nodes per cell, at which the interpolation is checked
_CANDIDATES_PER_NODE = 12
_SKETCH = 24
_LEAN_MODES = (8, 12)  # slow ones, where the basis itself spans little; more in large cells
_WORTHWHILE = 0.6  # the largest share of the fine nodes at which sampling still saves time


@dataclass(frozen=True, eq=False)
class Sampling(TravelsLight):
    """The samples of all cells, padded to one size so that a load is two batched products.

    A cell's nodes are its `WITNESSES`, then its interpolation nodes.

    Attributes:
        tolerance: The relative singular value at which U is cut.
        x: The nodes' coordinates, `(dim, cells, nodes)`.
        prediction: From R at the interpolation nodes to R at the witnesses and, in the last row,
            its mean over the cell; `(cells, WITNESSES + 1, interpolation nodes)`.
        columns: By species, the functions of each cell, `(cells, k)`.
        values: By species, those functions at the nodes, `(cells, nodes, k)`.
        weights: By species, from R to their loads, `(cells, k, interpolation nodes)`.
        space_error: The least that the bases state of their own error; zero if one does not.
    """

    tolerance: float
    x: Array
    prediction: Array
    columns: list[Array]
    values: list[Array]
    weights: list[Array]
    space_error: float

    @classmethod
    def build(
        cls,
        species: Sequence[Galerkin],
        matrices: Sequence[Sequence[tuple[Array, Array]]],
        tolerance: float,
        workers: Workers,
    ) -> "Sampling | None":
        """Sample every cell; None if that would take most of the fine nodes.

        `matrices` holds the blocks of M and A by species and cell.
        """
        regions = species[0].grid.partition.regions
        blocks = list(zip(*(galerkin.basis.blocks for galerkin in species), strict=True))
        norms = [_euclidean_norms(galerkin, workers.local) for galerkin in species]
        values = [[block.values for block in own] for own in blocks]
        scales = [
            np.hstack([n[b.columns] for n, b in zip(norms, own, strict=True)]) for own in blocks
        ]
        errors = [each.basis.error or 0.0 for each in species]
        # The larger a cell, the dearer its full load if its samples prove too few.
        lean = int(np.clip(np.mean([len(each.nodes) for each in regions]) ** 0.5 / 8, *_LEAN_MODES))
        modes = [lean if error else len(regions[0].points) + 3 for error in errors]
        sample = partial(_sample, modes=modes, tolerance=tolerance)
        by_cell = zip(*matrices, strict=True)
        samples = workers.map(sample, regions, values, scales, by_cell, label="sampling")
        nodes, prediction, weights = zip(*samples, strict=True)
        width = max(map(len, nodes))
        if width * len(regions) > _WORTHWHILE * sum(len(region.nodes) for region in regions):
            return None
        # The padding repeats real nodes, where the reaction is defined, and has no weight.
        padded = [np.resize(chosen, width) for chosen in nodes]
        each = range(len(species))
        return cls(
            tolerance,
            np.stack([r.points[:, at] for r, at in zip(regions, padded, strict=True)], axis=1),
            _stacked(prediction),
            [_stacked([own[s].columns for own in blocks]) for s in each],
            [_stacked([v[s][at] for v, at in zip(values, padded, strict=True)]) for s in each],
            [_stacked([own[s] for own in weights]) for s in each],
            min(errors),
        )

    def fields(self, coefficients: Sequence[Array]) -> Array:
        """u at the nodes, `(species, cells, nodes)`."""
        fields = np.zeros((len(self.values), *self.x.shape[1:]))
        for s, (values, counts) in enumerate(self._by_function):
            _combine(values, counts, coefficients[s].take(self.columns[s]), fields[s])
        return fields

    def shares(self, densities: Array) -> list[Array]:
        """By species, ∫ density φ as `(cells, k)`, from densities shaped like `fields`."""
        given = zip(self.weights, self._by_function, densities, strict=True)
        return [_integrals(weights, counts, own) for weights, (_, counts), own in given]

    def predicted(self, densities: Array) -> Array:
        """`prediction` of densities shaped like `fields`, `(species, cells, WITNESSES + 1)`."""
        counts = np.full(len(self.prediction), WITNESSES + 1)
        return np.array([_integrals(self.prediction, counts, own) for own in densities])

    @lazy
    def _by_function(self) -> list[tuple[Array, Array]]:
        """By species, `values` with a row per function, and how many of a cell's are no padding.

        A step's time goes into reading these tables, so it skips the padding.
        """
        found = []
        for values, weights in zip(self.values, self.weights, strict=True):
            used = values.any(axis=1) | weights.any(axis=2)
            counts = (used * np.arange(1, used.shape[1] + 1)).max(axis=1)
            found.append((np.hstack(values).T.copy(), counts))
        return found


def _integrals(weights: Array, counts: Array, densities: Array) -> Array:
    """The first `counts` rows of each cell's weights, times R at its interpolation nodes."""
    result = np.zeros(weights.shape[:2])
    _integrate(weights.reshape(-1), counts, densities, result)
    return result


@kernel
def _integrate(weights: Floats, counts: Ints, densities: Table, result: OutTable) -> None:
    rows, nodes, given = result.shape[1], densities.shape[1] - WITNESSES, densities.ravel()
    for cell in range(len(result)):
        start = cell * densities.shape[1] + WITNESSES
        for i in range(counts[cell]):
            result[cell, i] = dot(weights, (cell * rows + i) * nodes, given, start, nodes)


@kernel
def _combine(values: Table, counts: Ints, coefficients: Table, fields: OutTable) -> None:
    for cell in range(len(fields)):
        for i in range(counts[cell]):
            row, factor = cell * coefficients.shape[1] + i, coefficients[cell, i]
            for node in range(fields.shape[1]):
                fields[cell, node] += factor * values[row, node]


def _euclidean_norms(galerkin: Galerkin, workers: Workers) -> Array:
    basis = galerkin.basis
    squares = workers.map(lambda block: np.einsum("ij,ij->j", *[block.values] * 2), basis.blocks)
    return np.sqrt(basis.collect(squares, galerkin.mass.shape[0]))


def _sample(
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
    integrals, ends = (
        np.dot(rows, loads).T @ to_span @ inverse,
        np.cumsum([1, *(own.shape[1] for own in values)]),
    )
    total, *weights = np.split(integrals, ends[:-1])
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
        # The leverages add up to the rank, so a node that a direction depends on is always drawn.
        # A few random fields of the span show them, at a fraction of the cost of forming U.
        fields = (to_span @ random.normal(size=(rank, _SKETCH))).T @ rows
        leverage = np.cumsum(np.einsum("kn,kn->n", fields, fields))
        draws = np.arange(_CANDIDATES_PER_NODE * rank) + random.random(_CANDIDATES_PER_NODE * rank)
        candidates = np.unique(np.searchsorted(leverage, draws * (leverage[-1] / len(draws))))
    jitter = 1 + 1e-3 * random.random(len(candidates))  # so that rounding never breaks a tie
    span = (rows[:, candidates] * jitter).T @ to_span
    pivots = qr(span.T, overwrite_a=True, mode="raw", pivoting=True, check_finite=False)[2]
    return candidates[pivots[:rank]]


def _stacked(arrays: Sequence[Array]) -> Array:
    shape = np.max([array.shape for array in arrays], axis=0)
    result = np.zeros((len(arrays), *shape), dtype=arrays[0].dtype)
    for target, array in zip(result, arrays, strict=True):
        target[tuple(map(slice, array.shape))] = array
    return result
