"""The reaction, evaluated at every fine node of some coarse cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Matrix, Sparse
from msfem.fine.region import Region
from msfem.lazy import lazy
from msfem.local_solvers.columns import multiply
from msfem.projection.galerkin import Galerkin
from msfem.reactions.base import Reaction, rates
from msfem.spaces.basis import Block
from msfem.threads import in_threads

_SMALL_BLOCK = 12_000  # entries; below this, the calls for a cell cost more than its products


class _Tile(NamedTuple):
    """A coarse cell, or all the small ones as one sparse block."""

    x: Array
    mass: Sparse
    blocks: list[Block]  # by species


class FullLoad:
    """The cells' share of f = PᵀM_h R(P c). Nodes that two cells share are listed twice."""

    def __init__(self, species: Sequence[Galerkin], cells: Sequence[int] | Array) -> None:
        self._sizes = [galerkin.size for galerkin in species]
        self._regions = regions = [species[0].grid.partition.regions[cell] for cell in cells]
        blocks = [[galerkin.basis.blocks[cell] for cell in cells] for galerkin in species]
        self._columns = [np.concatenate([block.columns for block in own]) for own in blocks]
        self._nodes = sum(len(region.nodes) for region in regions)
        if len(cells) > 1 and np.mean([block.values.size for block in blocks[0]]) < _SMALL_BLOCK:
            joined = [
                Block(_diagonal([block.values for block in own]), columns)
                for own, columns in zip(blocks, self._columns, strict=True)
            ]
            self._tiles = [_Tile(self.x, _diagonal([each.unit_mass for each in regions]), joined)]
        else:
            self._tiles = [
                _Tile(_points([region]), region.unit_mass, own)
                for region, *own in zip(regions, *blocks, strict=True)
            ]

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

        The columns are those of each cell in turn. A tile is finished while its block is still
        in the cache, since reading the basis takes most of the time.
        """

        def integrate(number: int) -> tuple[Array, ...]:
            x, mass, blocks = self._tiles[number]
            pairs = zip(blocks, coefficients, strict=True)
            u = np.array([values @ own[columns] for (values, columns), own in pairs])
            densities = [rates(reaction, u.copy(), x, t), *([u * u] if squares else [])]
            return u, *(
                block.integrate(np.array([multiply(mass, row[:, None])[:, 0] for row in rows]))
                for block, *rows in zip(blocks, *densities, strict=True)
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


def _points(regions: Sequence[Region]) -> Array:
    """The nodes' coordinates, such that a user's reaction cannot change them."""
    parts = [region.points for region in regions]
    points = parts[0].view() if len(parts) == 1 else np.hstack(parts)
    points.flags.writeable = False
    return points


def _diagonal(blocks: list[Matrix]) -> Sparse:
    return sparse.block_diag([sparse.coo_array(block) for block in blocks], format="csr")
