"""The next level of an algebraic multigrid.

The coarse unknowns are those of Ruge and Stüben's first pass. A fine one is interpolated from
them through its strong neighbours too (De Sterck, Falgout, Nolting and Yang's "extended+i").
"""

from typing import Any

import numpy as np

from msfem.arrays import Array, Sparse, csr, csr_room
from msfem.compiled import Floats, Indices, Ints, OutFloats, OutIndices, OutInts, helper, kernel

_STRONG = 0.25  # of a row's most negative entry
_DOMINANT = 0.8  # a row whose sum is this share of its diagonal needs only smoothing
_MOST_WEIGHTS = 4
_FINE, _OPEN = -1, -2


def interpolation(matrix: Sparse) -> Sparse:
    """P, of shape `(unknowns, coarse unknowns)`, for a CSR matrix."""
    size, entries = matrix.shape[0], (matrix.indptr, matrix.indices, matrix.data)
    room = csr_room(size, matrix.nnz)
    _strong_links(*entries, *room)
    strong = csr(*room, size)
    dependants, number = strong.T.tocsr(), np.full(size, _OPEN)
    count = _split(strong.indptr, strong.indices, dependants.indptr, dependants.indices, number)
    room = csr_room(size, _MOST_WEIGHTS * size)
    _interpolate(*entries, strong.indptr, strong.indices, number, *room)
    return csr(*room, count)


@kernel
def _strong_links(
    indptr: Indices,
    indices: Indices,
    data: Floats,
    values: OutFloats,
    links: OutIndices,
    starts: OutIndices,
) -> None:
    end = 0
    for i in range(len(indptr) - 1):
        lowest, diagonal, total = 0.0, 0.0, 0.0
        for entry in range(indptr[i], indptr[i + 1]):
            total += data[entry]
            if indices[entry] == i:
                diagonal = data[entry]
            elif data[entry] < lowest:
                lowest = data[entry]
        if total < _DOMINANT * diagonal:
            for entry in range(indptr[i], indptr[i + 1]):
                if data[entry] < _STRONG * lowest and indices[entry] != i:
                    links[end], values[end] = indices[entry], data[entry]
                    end += 1
        starts[i + 1] = end


@helper
def _requeue(node: Any, merit: Any, before: Array, after: Array, size: int) -> None:
    """Move a node to the end of the ring whose head is `size + merit`; a merit of −1 drops it."""
    after[before[node]], before[after[node]] = after[node], before[node]
    if merit >= 0:
        head = size + merit
        before[node], after[node] = before[head], head
        after[before[head]] = node
        before[head] = node


@kernel
def _split(
    indptr: Indices, indices: Indices, their_ptr: Indices, theirs: Indices, number: OutInts
) -> int:
    """Number the coarse unknowns. The next is the one that most others depend on."""
    size, best = len(number), 0
    merit = np.zeros(size, np.int64)
    for i in range(size):
        merit[i] = np.int64(their_ptr[i + 1]) - np.int64(their_ptr[i])
        best = max(best, merit[i])
    before = np.zeros(size + 2 * best + 1, np.int64)
    for i in range(len(before)):
        before[i] = i
    after = before.copy()
    for i in range(size):
        if indptr[i] == indptr[i + 1]:
            number[i] = _FINE
        else:
            _requeue(i, merit[i], before, after, size)
    while best >= 0:
        chosen = after[size + best]
        if chosen >= size:
            best -= 1
            continue
        number[chosen] = 0
        _requeue(chosen, np.int64(-1), before, after, size)
        for j in theirs[their_ptr[chosen] : their_ptr[chosen + 1]]:
            if number[j] == _OPEN:
                number[j] = _FINE
                _requeue(np.int64(j), np.int64(-1), before, after, size)
                for k in indices[indptr[j] : indptr[j + 1]]:
                    if number[k] == _OPEN:
                        merit[k] += 1
                        best = max(best, merit[k])
                        _requeue(np.int64(k), merit[k], before, after, size)
        for j in indices[indptr[chosen] : indptr[chosen + 1]]:
            if number[j] == _OPEN and merit[j]:
                merit[j] -= 1
                _requeue(np.int64(j), merit[j], before, after, size)
    count = 0
    for i in range(size):
        if number[i] == 0:
            number[i] = count
            count += 1
    return count


@kernel
def _interpolate(
    indptr: Indices,
    indices: Indices,
    data: Floats,
    strong_ptr: Indices,
    strong: Indices,
    number: Ints,
    values: OutFloats,
    columns: OutIndices,
    starts: OutIndices,
) -> None:
    size, end = len(number), 0
    # Row i marks its sources and itself with i + 1, and its strong fine neighbours with −i − 1.
    mark, sources, weight = np.zeros(size, np.int64), np.zeros(size, np.int64), np.zeros(size)
    for i in range(size):
        if number[i] >= 0:
            columns[end], values[end] = number[i], 1.0
            starts[i + 1] = end = end + 1
            continue
        mark[i], weight[i], count = i + 1, 0.0, 0
        for link in range(strong_ptr[i], strong_ptr[i + 1]):
            j, first, last = strong[link], np.int64(link), np.int64(link) + 1
            if number[j] < 0:
                mark[j], first, last = -i - 1, np.int64(strong_ptr[j]), np.int64(strong_ptr[j + 1])
            for k in strong[first:last]:
                if number[k] >= 0 and mark[k] != i + 1:
                    mark[k], weight[k], sources[count] = i + 1, 0.0, k
                    count += 1
        for entry in range(indptr[i], indptr[i + 1]):
            j, total = indices[entry], 0.0
            if mark[j] == -i - 1:  # its entry is shared out as its own row suggests
                for its in range(indptr[j], indptr[j + 1]):
                    if mark[indices[its]] == i + 1 and data[its] < 0:
                        total += data[its]
            if total == 0:
                weight[np.int64(j) if mark[j] == i + 1 else i] += data[entry]
                continue
            for its in range(indptr[j], indptr[j + 1]):
                if mark[indices[its]] == i + 1 and data[its] < 0:
                    weight[indices[its]] += data[entry] * data[its] / total
        # The largest few weights are kept, and scaled up to the sum of all.
        kept, total, left = min(count, _MOST_WEIGHTS), 0.0, 0.0
        for rank in range(count):
            for other in range(rank + 1, count if rank < kept else 0):
                if weight[sources[other]] < weight[sources[rank]]:
                    sources[rank], sources[other] = sources[other], sources[rank]
            total += weight[sources[rank]]
            left += weight[sources[rank]] * (rank < kept)
        for k in sources[:kept]:
            if left < 0 < weight[i]:
                columns[end], values[end] = number[k], -weight[k] / weight[i] * total / left
                end += 1
        starts[i + 1] = end
