"""Hyper-reduction of the reaction: the interpolations of all coarse cells, as dense tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from msfem.arrays import Array, padded_stack
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.multiscale.workers import Workers, map_changed
from msfem.problem.reactions.base import Reaction, rates
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.interpolation import VALIDATION_POINTS, interpolation

_LEAN_MODES = (8, 12)  # slow modes, where the basis itself spans little; more in large cells
_WORTHWHILE = 0.6  # the largest share of the fine nodes at which sampling still saves time


class CellBlocks(NamedTuple):
    """What a load needs of one species in one cell."""

    values: Array  # from coefficients to u, (nodes, k)
    weights: Array  # from R to the validation misses and the loads, (nodes, VALIDATION_POINTS + k)


@dataclass(frozen=True, eq=False)
class DEIM(DropsCachesWhenPickled):
    """The discrete empirical interpolation method (Chaturantabut and Sorensen, 2010), cell by cell.

    The tables of all cells are padded to one size.
    A cell's nodes are its `VALIDATION_POINTS`, then its interpolation nodes.

    Attributes:
        tolerance: The relative singular value at which the span is cut.
        x: The nodes' coordinates, `(dim, cells, nodes)`.
        prediction: From R at the interpolation nodes to R at the validation points and, in the last
            row, its mean over the cell; `(cells, VALIDATION_POINTS + 1, interpolation nodes)`.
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
    ) -> "DEIM | None":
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
        samples = map_changed(
            workers, sample, values, regions, values, scales, by_cell, label="sampling"
        )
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
            padded_stack(prediction),
            [padded_stack([own[s].columns for own in blocks]) for s in each],
            [padded_stack([v[s][at] for v, at in zip(values, padded, strict=True)]) for s in each],
            [padded_stack([own[s] for own in weights]) for s in each],
            min(errors),
        )

    def fields(self, coefficients: Sequence[Array]) -> Array:
        """Return u at the nodes, `(species, cells, nodes)`."""
        given = zip(self.values, coefficients, self.columns, strict=True)
        return np.array([_times(values, own[columns]) for values, own, columns in given])

    def rates(self, reaction: Reaction, fields: Array, t: float) -> Array:
        """Return R at the values that `fields` gives, in the same shape."""
        x = self.x.reshape(len(self.x), -1)
        x.flags.writeable = False
        return rates(reaction, fields.reshape(len(fields), -1).copy(), x, t).reshape(fields.shape)

    def shares(self, densities: Array) -> list[Array]:
        """Return ∫ density φ by species as `(cells, k)`, from densities shaped like `fields`."""
        return list(map(_times, self.weights, densities[..., VALIDATION_POINTS:]))

    def means(self, densities: Array) -> Array:
        """Return the mean over each cell of the interpolated densities, `(species, cells)`."""
        return np.einsum("cn,scn->sc", self.prediction[:, -1], densities[..., VALIDATION_POINTS:])

    @lazy
    def node_counts(self) -> Array:
        """How many of each cell's nodes are no padding."""
        used = [table.any(axis=1) for table in (self.prediction, *self.weights)]
        return VALIDATION_POINTS + _lengths(*used)

    @lazy
    def function_counts(self) -> list[Array]:
        """How many of each cell's functions are no padding, by species."""
        pairs = zip(self.values, self.weights, strict=True)
        return [_lengths(values.any(axis=1), weights.any(axis=2)) for values, weights in pairs]

    @lazy
    def blocks(self) -> list[list[CellBlocks]]:
        """By species and cell, the tables without the padding that a step would have to read."""
        return [
            list(map(_blocks, values, self.prediction, weights, self.node_counts, counts))
            for values, weights, counts in zip(
                self.values, self.weights, self.function_counts, strict=True
            )
        ]


def _blocks(values: Array, prediction: Array, weights: Array, nodes: int, k: int) -> CellBlocks:
    rows = np.vstack([prediction[:VALIDATION_POINTS], weights[:k]])[:, : nodes - VALIDATION_POINTS]
    at_validation = -np.eye(VALIDATION_POINTS, len(rows))
    return CellBlocks(values[:nodes, :k].copy(), np.vstack([at_validation, rows.T]).copy())


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _lengths(*masks: Any) -> Array:
    """Return the length of each row, up to the last entry that is true in one of the masks."""
    used = np.max(masks, axis=0)
    return (used * np.arange(1, used.shape[1] + 1)).max(axis=1)


def _euclidean_norms(galerkin: Galerkin, workers: Workers) -> Array:
    basis = galerkin.basis
    squares = workers.map(lambda block: np.einsum("ij,ij->j", *[block.values] * 2), basis.blocks)
    return np.sqrt(basis.collect(squares, galerkin.mass.shape[0]))
