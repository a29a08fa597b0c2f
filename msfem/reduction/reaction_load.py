"""The reaction's load on a basis, f = PᵀM₁ R(P c), and its Jacobian.

On one coarse cell, the load is Wᵀ R(V c), where V holds the basis functions at some points.
- The full load has all fine nodes as points, with V = P and W = M₁P.
- The hyper-reduced load has the few points of a `DEIM`, with its weights as W.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Matrix, Sparse, csr, stacked
from msfem.lazy import lazy
from msfem.linalg.blocks import BlockDiagonal
from msfem.problem.reactions.base import Reaction, jacobian_of, rates
from msfem.reduction.deim import DEIM
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.interpolation import VALIDATION_POINTS
from msfem.threads import in_threads

_GROUP_BYTES = 5_000_000  # of the basis, which are still in the cache for their second use


class CellGroup:
    """V and W of some coarse cells, as block-diagonal matrices. Points follow cell after cell.

    Args:
        x: The points, `(dim, points)`.
        values: V by species and cell.
        columns: The numbers of V's columns in the basis, likewise.
        weights: W likewise, after a column for the interpolation error at each validation point.
            None stands for M₁V.
        masses: M₁ by cell, if there are no weights.
    """

    def __init__(
        self,
        x: Array,
        values: list[list[Matrix]],
        columns: list[list[Array]],
        weights: list[list[Array]] | None = None,
        masses: Sequence[Sparse] = (),
    ) -> None:
        self.x = x.view()
        self.x.flags.writeable = False  # a user's reaction must not change it
        self.columns = list(map(np.concatenate, columns))
        self._by_cell = values, columns, weights, masses
        self._values = list(map(BlockDiagonal, values))
        self._weights = list(map(BlockDiagonal, weights)) if weights else self._values
        self._mass = None if weights else BlockDiagonal(masses)

    def fields(self, coefficients: Sequence[Array]) -> Array:
        """Return V c as `(species, points)`."""
        given = zip(self._values, self.columns, coefficients, strict=True)
        return stacked([values @ own.take(columns) for values, columns, own in given])

    def integrate(self, densities: Array) -> list[Array]:
        """Return Wᵀ times densities `(species, points)`, by species."""
        rows = densities if self._mass is None else [self._mass @ row for row in densities]
        return [(row[None] @ weights)[0] for row, weights in zip(rows, self._weights, strict=True)]

    def integrate_transposed(self, weights: Sequence[Array]) -> Array:
        """Return W times a vector per species, as `(species, points)`."""
        rows = [matrix @ own for matrix, own in zip(self._weights, weights, strict=True)]
        return stacked(rows if self._mass is None else [self._mass @ row for row in rows])

    def fields_transposed(self, densities: Array) -> list[Array]:
        """Return Vᵀ times values `(species, points)`, by species."""
        return [
            (row[None] @ values)[0] for row, values in zip(densities, self._values, strict=True)
        ]

    def entries(self, test: int, trial: int, slopes: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each cell's entries, rows and columns of Wᵀ diag(slopes) V, for two species."""
        (values, columns, weights, masses), start = self._by_cell, 0
        for cell, block in enumerate(values[trial]):
            own, start = slopes[start : start + block.shape[0]], start + block.shape[0]
            if weights:
                product = weights[test][cell][:, VALIDATION_POINTS:].T @ (own[:, None] * block)
            else:
                mass = masses[cell]
                scaled = csr(mass.data * own[mass.indices], mass.indices, mass.indptr, len(own))
                product = values[test][cell].T @ (scaled @ block)
            share = sparse.coo_array(product)
            yield share.data, columns[test][cell][share.row], columns[trial][cell][share.col]


class ReactionLoad:
    """The load of any reaction on the bases of all species.

    Args:
        deim: The interpolation of each coarse cell; None for the full load on all.
        is_full: Whether each coarse cell gets the full load nonetheless.

    Attributes:
        groups: The cells. The first group holds the hyper-reduced ones, if there are any.
    """

    def __init__(
        self, species: Sequence[Galerkin], deim: DEIM | None = None, is_full: Array | None = None
    ) -> None:
        partition, self._species = species[0].grid.partition, species
        self.is_full = np.ones(len(partition.regions), dtype=bool) if is_full is None else is_full
        full, reduced = np.flatnonzero(self.is_full), np.flatnonzero(~self.is_full)
        self._nodes = sum(len(partition.regions[cell].nodes) for cell in full)
        self._volumes = np.repeat(
            partition.region_volumes[reduced] / VALIDATION_POINTS, VALIDATION_POINTS
        )
        self.groups = _full_groups(species, full)
        self._targets = [[group.columns[s] for group in self.groups] for s in range(len(species))]
        if deim is not None and len(reduced):
            group, targets = _reduced_group(species, deim, reduced)
            self.groups.insert(0, group)
            self._targets = [[a, *b] for a, b in zip(targets, self._targets, strict=True)]

    def __call__(
        self, reaction: Reaction, coefficients: Sequence[Array], t: float
    ) -> tuple[list[Array], Array]:
        """Return by species the load, and the L² error of R's interpolant at validation points."""
        return self.integrate(lambda k, u: rates(reaction, u, self.groups[k].x, t), coefficients)

    def integrate(
        self, density: Callable[[int, Array], Array], coefficients: Sequence[Array]
    ) -> tuple[list[Array], Array]:
        """Return the same for any `density(k, u)`, where u is V c on group k."""

        def share(k: int) -> list[Array]:
            return self.groups[k].integrate(density(k, self.groups[k].fields(coefficients)))

        shares = zip(*in_threads(share, len(self.groups), self._nodes), strict=True)
        loads, errors = [], np.zeros(len(self._species))
        for s, (galerkin, own) in enumerate(zip(self._species, shares, strict=True)):
            width = len(galerkin.loads)
            sums = np.bincount(self._places[s], np.concatenate(own), width)
            loads.append(sums[: galerkin.size])
            errors[s] = sums[width:].dot(self._volumes * sums[width:]) ** 0.5
        return loads, errors

    def linearize(
        self, reaction: Reaction, coefficients: Sequence[Array], t: float
    ) -> "ReactionJacobian":
        """Return the derivative of the load by the coefficients of the bases."""
        slopes = [jacobian_of(reaction, g.fields(coefficients), g.x, t) for g in self.groups]
        return ReactionJacobian(self, self._species, slopes)

    @lazy
    def _places(self) -> list[Array]:
        return list(map(np.concatenate, self._targets))


class ReactionJacobian(NamedTuple):
    """Wᵀ (∂R/∂u) V on all species, which follow each other in its rows and columns.

    Attributes:
        slopes: ∂R/∂u on each of the load's groups, `(species, species, points)`.
    """

    load: ReactionLoad
    species: Sequence[Galerkin]
    slopes: list[Array]

    def times(self, parts: Sequence[Array]) -> Array:
        """Return the product with a vector that is given by species."""
        pairs = zip(self.species, parts, strict=True)
        padded = [np.append(own, np.zeros(len(each.loads) - each.size)) for each, own in pairs]
        loads, _ = self.load.integrate(
            lambda k, u: np.einsum("ijn,jn->in", self.slopes[k], u), padded
        )
        return np.concatenate(loads)

    def transposed_times(self, parts: Sequence[Array]) -> Array:
        """Return the product of the transpose with such a vector."""
        load, sizes = self.load, [len(each.loads) for each in self.species]
        # The lifts and the validation points get no weight.
        room = [
            size + len(load._volumes) - len(own) for size, own in zip(sizes, parts, strict=True)
        ]
        padded = [np.append(own, np.zeros(more)) for own, more in zip(parts, room, strict=True)]

        def share(k: int) -> list[Array]:
            weights = [own[places[k]] for own, places in zip(padded, load._targets, strict=True)]
            densities = load.groups[k].integrate_transposed(weights)
            return load.groups[k].fields_transposed(
                np.einsum("ijn,in->jn", self.slopes[k], densities)
            )

        shares, totals = in_threads(share, len(load.groups), load._nodes), []
        for s, each in enumerate(self.species):
            columns = np.concatenate([group.columns[s] for group in load.groups])
            values = np.concatenate([own[s] for own in shares])
            totals.append(np.bincount(columns, values, sizes[s])[: each.size])
        return np.concatenate(totals)

    def matrix(self) -> Sparse:
        """Return the matrix in COO format."""
        sizes = [each.size for each in self.species]
        starts, found = np.cumsum([0, *sizes]), [(np.zeros(0), *np.zeros((2, 0), dtype=int))]
        for group, slopes in zip(self.load.groups, self.slopes, strict=True):
            for i, j in np.argwhere(slopes.any(axis=2)):
                for data, rows, columns in group.entries(i, j, slopes[i, j]):
                    own = (rows < sizes[i]) & (columns < sizes[j])  # the others are lifts
                    found.append((data[own], starts[i] + rows[own], starts[j] + columns[own]))
        data, *places = map(np.concatenate, zip(*found, strict=True))
        return sparse.coo_array((data, tuple(places)), (starts[-1],) * 2)

    def decay_rates(self) -> Array:
        """Return |∂Rₛ/∂uₛ| over the least capacity, as `(species, points)`."""
        capacities = np.array([[each.grid.equation.capacity.min()] for each in self.species])
        return np.abs(np.hstack([np.einsum("ssn->sn", each) for each in self.slopes])) / capacities


def _full_groups(species: Sequence[Galerkin], cells: Array) -> list[CellGroup]:
    entries = sum(each.basis.blocks[cell].values.size for each in species for cell in cells)
    count, groups = min(len(cells), 1 + 8 * entries // _GROUP_BYTES), []
    for part in np.array_split(cells, count) if count else ():
        regions = [species[0].grid.partition.regions[cell] for cell in part]
        blocks = [[each.basis.blocks[cell] for cell in part] for each in species]
        x = regions[0].points if len(part) == 1 else np.hstack([each.points for each in regions])
        values, columns = ([[block[k] for block in own] for own in blocks] for k in (0, 1))
        groups.append(CellGroup(x, values, columns, masses=[each.unit_mass for each in regions]))
    return groups


def _reduced_group(
    species: Sequence[Galerkin], deim: DEIM, cells: Array
) -> tuple[CellGroup, list[Array]]:
    """Return the group, and by species the place in the sums of each column of its W.

    The errors at validation points get places of their own, after the functions and the lifts.
    """
    x = np.hstack([deim.x[:, cell, : deim.node_counts[cell]] for cell in cells])
    values, weights = ([[own[cell][k] for cell in cells] for own in deim.blocks] for k in (0, 1))
    pairs = zip(deim.columns, deim.function_counts, strict=True)
    columns = [[table[cell, : counts[cell]] for cell in cells] for table, counts in pairs]
    errors = np.arange(len(cells) * VALIDATION_POINTS).reshape(len(cells), -1)
    targets = [
        np.concatenate(list(map(np.append, len(galerkin.loads) + errors, own)))
        for galerkin, own in zip(species, columns, strict=True)
    ]
    return CellGroup(x, values, columns, weights), targets
