"""The reaction, evaluated at every fine node of some coarse cells."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from msfem.arrays import Array
from msfem.model.galerkin import Galerkin
from msfem.reactions.base import Reaction, rates


class FullLoad:
    """The cells' share of f = PᵀM_h R(P c). Nodes that two cells share are listed twice."""

    def __init__(self, species: Sequence[Galerkin], cells: Sequence[int] | Array) -> None:
        self._sizes = [galerkin.size for galerkin in species]
        self._regions = [species[0].grid.partition.regions[cell] for cell in cells]
        self._blocks = [[galerkin.basis.blocks[cell] for cell in cells] for galerkin in species]
        self._columns = [np.concatenate([block.columns for block in own]) for own in self._blocks]
        ends = np.cumsum([0, *(len(region.nodes) for region in self._regions)])
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.x = np.hstack([region.points for region in self._regions])
        self.x.flags.writeable = False

    def __call__(self, reaction: Reaction, coefficients: Sequence[Array], t: float) -> list[Array]:
        """The load of each species."""
        shares = self.shares(rates(reaction, self.values(coefficients), self.x, t))
        return [
            np.bincount(columns, np.concatenate(own), size)[:size]
            for columns, own, size in zip(self._columns, shares, self._sizes, strict=True)
        ]

    def values(self, coefficients: Sequence[Array]) -> Array:
        """u at the nodes, `(species, nodes)`."""
        u = np.empty((len(coefficients), self.x.shape[1]))
        for row, blocks, own in zip(u, self._blocks, coefficients, strict=True):
            for span, block in zip(self.spans, blocks, strict=True):
                row[span] = block.values @ own[block.columns]
        return u

    def shares(self, densities: Array) -> list[list[Array]]:
        """∫ density φ over each cell, by species and cell, for `(species, nodes, ...)`."""
        return [
            [
                block.values.T @ (region.unit_mass @ row[span])
                for region, block, span in zip(self._regions, blocks, self.spans, strict=True)
            ]
            for row, blocks in zip(densities, self._blocks, strict=True)
        ]
