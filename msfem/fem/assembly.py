"""Adding the matrices of fine cells into one sparse matrix."""

from dataclasses import dataclass

import numpy as np

from msfem.arrays import Array
from msfem.compiled import Indices, Ints, IntTable, OutFloats, OutIndices, Table, kernel


@dataclass(frozen=True, eq=False)
class Pattern:
    """The CSR structure that has an entry for each pair of nodes of each cell."""

    indices: Array
    indptr: Array

    @classmethod
    def of(cls, connectivity: Array) -> "Pattern":
        """Return the pattern of the cells `(corners, cells)`."""
        starts = np.cumsum(np.bincount(connectivity.ravel() + 1))
        indptr = np.zeros(len(starts), np.int32)
        indices = np.empty(connectivity.size * len(connectivity), np.int32)
        _link(connectivity, starts, indptr, indices)
        return cls(indices[: indptr[-1]].copy(), indptr)

    def slots(self, connectivity: Array) -> Array:
        """Return the entry of each pair of corners of some cells, `(cells, corners²)`."""
        slots = np.empty(connectivity.size * len(connectivity), np.int32)
        _find_slots(connectivity, self.indptr, self.indices, slots)
        return slots.reshape(connectivity.shape[1], -1)


@kernel
def _link(connectivity: IntTable, starts: Ints, indptr: OutIndices, indices: OutIndices) -> None:
    corners, cells = connectivity.shape
    around, filled = np.empty(corners * cells, np.int32), starts.copy()
    for cell in range(cells):
        for corner in range(corners):
            node = connectivity[corner, cell]
            around[filled[node]] = cell
            filled[node] += 1
    seen, end = np.zeros(len(starts), np.int64), 0
    for node in range(len(starts) - 1):
        for cell in around[starts[node] : starts[node + 1]]:
            for corner in range(corners):
                other = connectivity[corner, cell]
                if seen[other] != node + 1:
                    seen[other], place = node + 1, end
                    while place > indptr[node] and indices[place - 1] > other:
                        indices[place] = indices[place - 1]
                        place -= 1
                    indices[place] = other
                    end += 1
        indptr[node + 1] = end


@kernel
def _find_slots(
    connectivity: IntTable, indptr: Indices, indices: Indices, slots: OutIndices
) -> None:
    corners, cells = connectivity.shape
    slot = np.empty(len(indptr), np.int32)
    for cell in range(cells):
        for i in range(corners):
            row = connectivity[i, cell]
            for entry in range(indptr[row], indptr[row + 1]):
                slot[indices[entry]] = entry
            for j in range(corners):
                slots[(cell * corners + i) * corners + j] = slot[connectivity[j, cell]]


@kernel
def add_matrices(matrices: Table, slots: IntTable, data: OutFloats) -> None:
    """Add matrices of shape `(cells or 1, corners²)` to the entries `data`."""
    for cell in range(len(slots)):
        own = cell if len(matrices) > 1 else 0
        for k in range(slots.shape[1]):
            data[np.uint32(slots[cell, k])] += matrices[own, k]
