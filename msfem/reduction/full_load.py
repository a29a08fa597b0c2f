"""The reaction, evaluated at every fine node of some coarse cells."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, Matrix, stacked
from msfem.fem.region import Region
from msfem.lazy import lazy
from msfem.linalg.blocks import SparseBlocks, block_diagonal
from msfem.linalg.rounded import Rounded, RoundedBlocks
from msfem.problem.reactions.base import Reaction, rates
from msfem.reduction.galerkin import Galerkin
from msfem.threads import in_threads

_TILE = 5_000_000  # bytes of the basis, which are still in the cache for their second use

Copies = Mapping[int, Sequence[Rounded]]  # by cell and species


class _Tile(NamedTuple):
    """Some coarse cells, whose nodes and functions are listed cell after cell."""

    x: Array
    mass: SparseBlocks
    values: list[Matrix]  # by species
    columns: list[Array]


class FullLoad:
    """The cells' share of f = PᵀM_h R(P c). Nodes that two cells share are listed twice.

    Args:
        copies: Blocks to read in place of those of the bases.
    """

    def __init__(
        self, species: Sequence[Galerkin], cells: Sequence[int], copies: Copies | None = None
    ) -> None:
        self._sizes = [galerkin.size for galerkin in species]
        self._regions = [species[0].grid.partition.regions[cell] for cell in cells]
        self._nodes = sum(len(region.nodes) for region in self._regions)
        entries = sum(each.basis.blocks[cell].values.size for each in species for cell in cells)
        groups = np.array_split(cells, min(len(cells), 1 + (4 if copies else 8) * entries // _TILE))
        self._tiles = [_tile(species, group.tolist(), copies) for group in groups]
        by_species = zip(*(tile.columns for tile in self._tiles), strict=True)
        self._columns = list(map(np.concatenate, by_species))

    def __call__(self, reaction: Reaction, coefficients: Sequence[Array], t: float) -> list[Array]:
        """The load of each species."""
        shares = self.shares(reaction, coefficients, t, squares=False)[1]
        return [
            np.bincount(columns, own[0], size)[:size]
            for columns, own, size in zip(self._columns, shares, self._sizes, strict=True)
        ]

    def shares(
        self, reaction: Reaction, coefficients: Sequence[Array], t: float, squares: bool
    ) -> tuple[list[Array], list[Array]]:
        """u at the nodes of each tile, and by species the rows ∫ R φ and, if asked, ∫ u² φ.

        The columns are those of each cell in turn.
        """

        def integrate(number: int) -> tuple[Array, ...]:
            x, mass, values, columns = self._tiles[number]
            given = zip(values, columns, coefficients, strict=True)
            u = stacked([basis @ own[at] for basis, at, own in given])
            densities = [rates(reaction, u.copy(), x, t), *([u * u] if squares else [])]
            return u, *(
                stacked([mass @ row for row in rows]) @ basis
                for basis, *rows in zip(values, *densities, strict=True)
            )

        fields, *shares = zip(*in_threads(integrate, len(self._tiles), self._nodes), strict=True)
        return list(fields), [np.hstack(own) for own in shares]

    @lazy
    def x(self) -> Array:
        """The nodes' coordinates, `(dim, nodes)`."""
        return _points(self._regions)

    def integrals(self, densities: Array) -> Array:
        """∫ density over each cell, `(species, cells)`, from values at `x`."""
        volumes, starts = self._quadrature
        return np.add.reduceat(densities * volumes, starts, axis=1)

    @lazy
    def _quadrature(self) -> tuple[Array, Array]:
        volumes = [region.unit_mass.sum(axis=1) for region in self._regions]
        return np.concatenate(volumes), np.cumsum([0, *map(len, volumes[:-1])])


def _tile(species: Sequence[Galerkin], cells: list[int], copies: Copies | None) -> _Tile:
    regions = [species[0].grid.partition.regions[cell] for cell in cells]
    blocks = [[galerkin.basis.blocks[cell] for cell in cells] for galerkin in species]
    if copies:
        values = list(map(RoundedBlocks, zip(*(copies[cell] for cell in cells), strict=True)))
    else:
        values = [block_diagonal([block.values for block in own]) for own in blocks]
    return _Tile(
        _points(regions),
        SparseBlocks([region.unit_mass for region in regions]),
        values,
        [np.concatenate([block.columns for block in own]) for own in blocks],
    )


def _points(regions: Sequence[Region]) -> Array:
    """The nodes' coordinates, such that a user's reaction cannot change them."""
    parts = [region.points for region in regions]
    points = parts[0].view() if len(parts) == 1 else np.hstack(parts)
    points.flags.writeable = False
    return points
