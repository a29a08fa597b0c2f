"""The next level of an algebraic multigrid.

The coarse unknowns are chosen by the measure of Ruge and Stüben (1987). A fine one is interpolated
from them through its strong neighbours too ("extended+i"; De Sterck, Falgout, Nolting and Yang,
2008).
"""

import numpy as np

from msfem.arrays import Sparse, csr, csr_room
from msfem.compiled import Floats, Indices, Ints, OutFloats, OutIndices, OutInts, kernel

_STRONG = 0.2  # of a row's most negative entry; cells of 2 × 1 then coarsen along both axes
_FEW_LINKS = 6  # those of a 7-point stencil
_DOMINANT = 0.8  # a row whose sum is this share of its diagonal needs only smoothing
_MOST_WEIGHTS = 4  # per row of P, which keeps the coarser levels sparse
_FINE, _OPEN = -1, -2


def interpolation(matrix: Sparse, lean: bool) -> Sparse:
    """Return the prolongation P, of shape `(unknowns, coarse unknowns)`, for a CSR matrix.

    If `lean`, a coarse unknown with few links also serves those that it reaches by two paths
    of two links. A 5- or 7-point stencil then keeps a quarter of its unknowns, and not half.
    """
    size, entries = matrix.shape[0], (matrix.indptr, matrix.indices, matrix.data)
    room = csr_room(size, matrix.nnz)
    _strong_links(*entries, *room)
    strong = csr(*room, size)
    dependants, number = strong.T.tocsr(), np.empty(size, np.int64)
    links = strong.indptr, strong.indices
    count = _split(*links, dependants.indptr, dependants.indices, lean, number)
    room = csr_room(size, _MOST_WEIGHTS * size)
    _interpolate(*entries, *links, number, *room)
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


@kernel
def _split(
    indptr: Indices,
    indices: Indices,
    their_ptr: Indices,
    theirs: Indices,
    lean: bool,
    number: OutInts,
) -> int:
    """Number the coarse unknowns, in one sweep, as any other order would miss the cache.

    Of an open unknown and those that it depends on, that on which most others depend is coarse.
    """
    size = len(number)
    merit, reached = np.empty(size, np.int32), np.zeros(size, np.int32)
    for i in range(size):
        merit[i] = their_ptr[i + 1] - their_ptr[i]
        number[i] = _FINE if indptr[i] == indptr[i + 1] else _OPEN
    for i in range(size):
        if number[i] != _OPEN:
            continue
        chosen = i
        for j in indices[indptr[i] : indptr[i + 1]]:
            if number[j] == _OPEN and merit[j] > merit[chosen]:
                chosen = int(np.int64(j))
        number[chosen], dependants = 0, theirs[their_ptr[chosen] : their_ptr[chosen + 1]]
        for j in indices[indptr[chosen] : indptr[chosen + 1]]:
            merit[j] -= 1
        for j in dependants:
            if number[j] == _OPEN:
                number[j] = _FINE
                for k in indices[indptr[j] : indptr[j + 1]]:
                    merit[k] += 1
        if not lean or len(dependants) > _FEW_LINKS:
            continue
        for j in dependants:
            if number[j] == _FINE:
                for k in theirs[their_ptr[j] : their_ptr[j + 1]]:
                    if number[k] == _OPEN and reached[k] == i + 1:
                        number[k] = _FINE
                    reached[k] = i + 1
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
