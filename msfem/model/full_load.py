"""The reaction, evaluated at every fine node of some coarse cells."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from msfem.arrays import Array
from msfem.lazy import lazy
from msfem.model.galerkin import Galerkin
from msfem.patches.workers import in_threads
from msfem.reactions.base import Reaction, rates


class FullLoad:
    """The cells' share of f = PᵀM_h R(P c). Nodes that two cells share are listed twice."""

    def __init__(self, species: Sequence[Galerkin], cells: Sequence[int] | Array) -> None:
        self._sizes = [galerkin.size for galerkin in species]
        self._regions = [species[0].grid.partition.regions[cell] for cell in cells]
        self._blocks = [[galerkin.basis.blocks[cell] for cell in cells] for galerkin in species]
        self._columns = [np.concatenate([block.columns for block in own]) for own in self._blocks]
        ends = np.cumsum([0, *(len(region.nodes) for region in self._regions)])
        self._spans = [slice(*pair) for pair in pairwise(ends)]
        self.x = np.hstack([region.points for region in self._regions])
        self.x.flags.writeable = False

    def __call__(self, reaction: Reaction, coefficients: Sequence[Array], t: float) -> list[Array]:
        """The load of each species."""
        shares = self.shares(rates(reaction, self.values(coefficients), self.x, t))
        return [
            np.bincount(columns, np.concatenate(own, axis=1)[0], size)[:size]
            for columns, own, size in zip(self._columns, shares, self._sizes, strict=True)
        ]

    def values(self, coefficients: Sequence[Array]) -> Array:
        """u at the nodes, `(species, nodes)`."""
        u = np.empty((len(coefficients), self.x.shape[1]))

        def expand(cell: int) -> None:
            for row, blocks, own in zip(u, self._blocks, coefficients, strict=True):
                row[self._spans[cell]] = blocks[cell].values @ own[blocks[cell].columns]

        in_threads(expand, len(self._spans), u.size)
        return u

    def shares(self, *densities: Array) -> list[tuple[Array, ...]]:
        """∫ density φ by species and cell as `(densities, k)`, each density like `values`."""

        def integrate(cell: int) -> list[Array]:
            mass, span = self._regions[cell].unit_mass, self._spans[cell]
            return [
                np.array([(mass @ row[span]) @ blocks[cell].values for row in rows])
                for blocks, *rows in zip(self._blocks, *densities, strict=True)
            ]

        return list(zip(*in_threads(integrate, len(self._spans), densities[0].size), strict=True))

    def integrals(self, densities: Array) -> Array:
        """∫ density over each cell, `(species, cells)`."""
        return np.add.reduceat(densities * self._volumes, [s.start for s in self._spans], axis=1)

    @lazy
    def _volumes(self) -> Array:
        return np.concatenate([region.unit_mass.sum(axis=1) for region in self._regions])
