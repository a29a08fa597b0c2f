"""The sampled reaction: the interpolations of all coarse cells, as tables for a quick load."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from msfem.arrays import Array, dot
from msfem.compiled import Floats, Ints, OutTable, Table, kernel
from msfem.lazy import TravelsLight, lazy
from msfem.patches.workers import Workers
from msfem.projection.galerkin import Galerkin
from msfem.projection.interpolation import WITNESSES, interpolation

_LEAN_MODES = (8, 12)  # slow ones, where the basis itself spans little; more in large cells
_WORTHWHILE = 0.6  # the largest share of the fine nodes at which sampling still saves time


@dataclass(frozen=True, eq=False)
class Sampling(TravelsLight):
    """The samples of all cells, padded to one size so that a load is two batched products.

    A cell's nodes are its `WITNESSES`, then its interpolation nodes.

    Attributes:
        tolerance: The relative singular value at which the span is cut.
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
        sample = partial(interpolation, modes=modes, tolerance=tolerance)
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
            found.append((values.swapaxes(1, 2).copy().reshape(-1, values.shape[1]), counts))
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


def _stacked(arrays: Sequence[Array]) -> Array:
    shape = np.max([array.shape for array in arrays], axis=0)
    result = np.zeros((len(arrays), *shape), dtype=arrays[0].dtype)
    for target, array in zip(result, arrays, strict=True):
        target[tuple(map(slice, array.shape))] = array
    return result
