"""Adding the matrices of fine cells into one sparse matrix."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.compiled import Indices, Ints, IntTable, OutFloats, OutIndices, Table, kernel

LARGEST_SHARED_PATTERN = 400_000  # entries of the connectivity
_LARGEST_SHARED_SLOTS = 300_000


class Pattern(NamedTuple):
    """The CSR structure that links all nodes of each cell."""

    indices: Array
    indptr: Array

    def slots(self, connectivity: Array) -> Array:
        """The entry of each pair of corners of some cells, `(cells, corners²)`."""
        slots = np.empty(connectivity.size * len(connectivity), np.int32)
        _find_slots(connectivity, self.indptr, self.indices, slots)
        return slots.reshape(connectivity.shape[1], -1)


def slots(whole: Pattern, connectivity: Array, cells: slice) -> Array:
    """`whole.slots` of some of its cells; the equal regions of a box share them."""
    part = connectivity[:, cells]
    if part.size < connectivity.size or connectivity.size * len(part) > _LARGEST_SHARED_SLOTS:
        return whole.slots(part)
    return _shared_slots(*_key(connectivity))


def pattern(connectivity: Array) -> Pattern:
    """That of cells `(corners, cells)`. Equal regions share one, so do not change it."""
    if connectivity.size > LARGEST_SHARED_PATTERN:
        return _pattern(connectivity)
    return _shared(*_key(connectivity))


def _key(connectivity: Array) -> tuple[bytes, int]:
    return connectivity.astype(np.int32, copy=False).tobytes(), len(connectivity)


@lru_cache(maxsize=32)
def _shared(connectivity: bytes, corners: int) -> Pattern:
    return _pattern(np.frombuffer(connectivity, np.int32).reshape(corners, -1))


@lru_cache(maxsize=32)
def _shared_slots(connectivity: bytes, corners: int) -> Array:
    cells = np.frombuffer(connectivity, np.int32).reshape(corners, -1)
    return _shared(connectivity, corners).slots(cells)


def _pattern(connectivity: Array) -> Pattern:
    starts = np.cumsum(np.bincount(connectivity.ravel() + 1))
    indptr = np.zeros(len(starts), np.int32)
    indices = np.empty(connectivity.size * len(connectivity), np.int32)
    _link(connectivity, starts, indptr, indices)
    return Pattern(indices[: indptr[-1]].copy(), indptr)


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
