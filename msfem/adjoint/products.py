"""The derivative of a number by the entries of one fine matrix."""

import numpy as np
from scipy import sparse

from msfem.arrays import Array, dot
from msfem.compiled import Indices, OutFloats, Table, kernel
from msfem.fem.region import Region
from msfem.reduction.galerkin import Galerkin
from msfem.threads import in_ranges, in_threads

_PAIRS_AT_ONCE = (8, 256)  # on the fine mesh, and on a coarse space


class Products:
    """S = Σ (Pλ)(Px)ᵀ at the entries of a fine matrix B, so that Σ λᵀPᵀ δB P x = Σᵢⱼ Sᵢⱼ δBᵢⱼ.

    On a coarse space, Σ λ xᵀ is added up by coarse cell, and the fine mesh is visited once. So
    memory does not grow with the number of pairs.
    """

    def __init__(self, galerkin: Galerkin) -> None:
        self._galerkin, self._regions = galerkin, galerkin.grid.partition.regions
        self._entries = [np.zeros(each.unit_mass.nnz) for each in self._regions]
        self._blocks: list[Array | float] = [0.0] * len(self._regions)
        self._pairs: list[tuple[Array, Array]] = []

    def add(self, test: Array, trial: Array) -> None:
        """Add one pair of coefficient vectors. Lifts that they leave out count as zero."""
        if trial.any():
            self._pairs.append((test, trial))
        if len(self._pairs) >= _PAIRS_AT_ONCE[not self._galerkin.basis.is_nodal]:
            self._take_pairs()

    def add_fields(self, test: Array, trial: Array) -> None:
        """Add one pair of nodal fields."""
        for region, entries in zip(self._regions, self._entries, strict=True):
            _add_products(region, test[region.nodes, None], trial[region.nodes, None], entries)

    def entries(self) -> list[Array]:
        """Return S on each coarse cell, as the data of a matrix like its mass matrix."""
        self._take_pairs()

        def expand(k: int) -> None:
            if np.ndim(self._blocks[k]):
                values = self._galerkin.basis.blocks[k].values
                left, self._blocks[k] = np.dot(values, self._blocks[k]), 0.0
                _add_products(self._regions[k], left, values, self._entries[k])

        in_threads(expand, len(self._regions), self._galerkin.grid.equation.fine.node_count)
        return self._entries

    def _take_pairs(self) -> None:
        if not self._pairs:
            return
        tests, trials = np.zeros((2, len(self._galerkin.loads), len(self._pairs)))
        for k, (test, trial) in enumerate(self._pairs):
            tests[: len(test), k], trials[: len(trial), k] = test, trial
        self._pairs = []
        for k, (values, columns) in enumerate(self._galerkin.basis.blocks):
            if sparse.issparse(values):
                fields = values @ tests[columns], values @ trials[columns]
                _add_products(self._regions[k], *fields, self._entries[k])
            else:
                self._blocks[k] = self._blocks[k] + tests[columns] @ trials[columns].T


def _add_products(region: Region, left: Array, right: Array, entries: Array) -> None:
    """Add `left @ right.T` where the region's matrices have an entry."""
    pattern, width = region.unit_mass, left.shape[1]
    given = pattern.indptr, pattern.indices, left, right, entries
    in_ranges(lambda first, end: _add_rows(first, end, *given), len(left), len(left) * width / 4)


@kernel
def _add_rows(
    first: int,
    end: int,
    indptr: Indices,
    indices: Indices,
    left: Table,
    right: Table,
    entries: OutFloats,
) -> None:
    width, rows, columns = left.shape[1], left.ravel(), right.ravel()
    for i in range(first, end):
        for entry in range(indptr[i], indptr[i + 1]):
            entries[entry] += dot(rows, i * width, columns, indices[entry] * width, width)
