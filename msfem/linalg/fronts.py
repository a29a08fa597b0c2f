"""The loops of a multifrontal LU (Duff and Reid, 1983).

A front is the dense matrix of its own and outer unknowns:

    top     [ L\\U  U₁₂    ]    own
    left    [ L₂₁  update ]    outer

`top` and `left` lie in `factors`, front after front. The update waits on a stack for the parent.
If the matrix is symmetric, L is a scaled Uᵀ. Only the upper half of an update is then computed,
and `left` is not kept: the next front takes its place.
"""

import numpy as np

from msfem.arrays import Array, dot
from msfem.compiled import (
    Addresses,
    Floats,
    Indices,
    Ints,
    OutFloats,
    OutInts,
    OutTable,
    helper,
    kernel,
)
from msfem.linalg.dense import (
    PANEL,
    block,
    line,
    mirror,
    prefetch,
    solve_lower,
    subtract_product,
    transpose,
)
from msfem.linalg.lanes import combine
from msfem.linalg.pointer_table import floats_at, ints_at

_STRIP = 32  # rows of a panel that are divided together
_BANDS, _LEAST_BAND = 6, 24  # of rows, which cover the upper half of an update
_LINE = 8  # numbers in a line of the cache
_ENTRIES_AHEAD, _ROWS_AHEAD = 1024, 16  # a processor does not foresee these reads by itself


@kernel
def lay_out_updates(parents: Ints, outer_starts: Ints, places: OutInts) -> int:
    """Set where each update starts, and return the room for all. Depths alternate two stacks."""
    fronts = len(parents)
    odd, heights, peaks = np.zeros(fronts, np.int64), np.zeros(2, np.int64), np.zeros(2, np.int64)
    first_child = np.zeros(fronts, np.int64)
    for front in range(fronts - 2, -1, -1):
        odd[front], first_child[parents[front]] = 1 - odd[parents[front]], front + 1
    for front in range(fronts):
        stack = odd[front]
        places[front] = heights[stack]
        heights[stack] += (outer_starts[front + 1] - outer_starts[front]) ** 2
        peaks[stack] = max(peaks[stack], heights[stack])
        if first_child[front]:
            heights[1 - stack] = places[first_child[front] - 1]
    for front in range(fronts):
        places[front] += odd[front] * peaks[0]
    return peaks[0] + peaks[1]


@helper
def _take_over(
    theirs: Array, slots: Array, top: Array, left: Array, update: Array, symmetric: bool
) -> None:
    """Add a child's update, whose rows and columns go to the ascending `slots`."""
    own, split = len(top), 0
    while split < len(slots) and slots[split] < own:
        split += 1
    for i in range(len(slots)):
        first = i if symmetric else 0
        if i < split:
            target, row, shift = top, slots[i], 0
        else:
            target, row, shift = update, np.uint32(slots[i] - own), own
            for j in range(first, split):
                left[row, slots[j]] += theirs[i, j]
            first = max(first, split)
        rest = theirs[i, first:]
        for j, slot in enumerate(slots[first:]):
            target[row, np.uint32(slot - shift)] += rest[j]


@helper
def _eliminate(
    gemm: int, top: Array, left: Array, update: Array, scratch: Array, symmetric: bool
) -> bool:
    """Factorise a front's own unknowns without pivoting; return False at a zero pivot."""
    own = len(top)
    for start in range(0, own, PANEL):
        end = min(start + PANEL, own)
        for k in range(start, end):
            if not abs(top[k, k]) > 0:
                return False
            pivots = top[k, k + 1 : end]
            for i in range(k + 1, end):
                factor, row = top[(k, i) if symmetric else (i, k)] / top[k, k], top[i, k + 1 : end]
                top[i, k] = factor
                for j in range(len(row)):
                    row[j] -= factor * pivots[j]
        corner, beside = top[start:end, start:end], top[start:end, end:]
        solve_lower(corner, beside, True)
        for offset, rows in ((0, top[end:]), (own - end, left)):
            below = rows[:, start:end]
            for first in range(0, len(below), _STRIP):
                strip = below[first : first + _STRIP]
                turned = scratch[: end - start, : len(strip)]
                if symmetric:
                    _divide_rows(beside[:, offset + first :], corner, turned)
                else:  # b U⁻¹ is (U⁻ᵀ bᵀ)ᵀ
                    transpose(strip, turned)
                    solve_lower(corner.T, turned, False)
                transpose(turned, strip)
        subtract_product(gemm, top[end:, end:], top[end:, start:end], beside)
        if not symmetric:
            subtract_product(gemm, left[:, end:], left[:, start:end], beside)
    band = max(len(left) // _BANDS + 1, _LEAST_BAND) if symmetric else len(left) + 1
    for first in range(0, len(left), band):
        at = slice(first, first + band)
        subtract_product(gemm, update[at, first:], left[at], top[:, own + first :])
    return True


@helper
def _divide_rows(rows: Array, corner: Array, into: Array) -> None:
    """Copy the first columns of some rows of U, each divided by its pivot."""
    for i in range(len(into)):
        scale = 1 / corner[i, i]
        for j in range(into.shape[1]):
            into[i, j] = scale * rows[i, j]


@helper
def _add_element(element: Array, slots: Array, top: Array, left: Array, update: Array) -> None:
    """Add a dense block, whose rows and columns go to `slots` in any order; −1 for nowhere."""
    own = len(top)
    for i in range(len(slots)):
        if slots[i] < 0:
            continue
        if slots[i] < own:
            first, second = top[slots[i], :own], top[slots[i], own:]
        else:
            first, second = left[slots[i] - own, :], update[slots[i] - own, :]
        for j in range(len(slots)):
            if slots[j] >= own:
                second[np.uint64(slots[j] - own)] += element[i, j]
            elif slots[j] >= 0:
                first[np.uint64(slots[j])] += element[i, j]


@kernel
def factorize(
    gemm: int,
    symmetric: bool,
    indptr: Indices,
    indices: Indices,
    data: Floats,
    column_ptr: Indices,
    column_indices: Indices,
    column_data: Floats,
    blocks: Addresses,
    block_indices: Addresses,
    block_fronts: Ints,
    order: Ints,
    starts: Ints,
    parents: Ints,
    outer_starts: Ints,
    outer: Indices,
    place: Ints,
    offsets: Ints,
    places: Ints,
    stacks: OutFloats,
    factors: OutFloats,
    first_front: int,
    end_front: int,
    children: Ints,
) -> bool:
    """Fill `factors` for the fronts of one `Task`, and return False at a zero pivot.

    The matrix is a sparse one, given by rows and by columns, plus dense `blocks` in the order of
    the fronts that they are added to.
    """
    size, fronts = len(order), len(parents)
    slot, slots = np.empty(size, np.uint32), np.empty(size, np.uint32)
    waiting, height = np.empty(fronts, np.int64), len(children)
    for k in range(height):
        waiting[k] = children[k]
    scratch, element = np.empty((PANEL, _STRIP)), 0
    while element < len(block_fronts) and block_fronts[element] < first_front:
        element += 1
    for front in range(first_front, end_front):
        first, end = starts[front], starts[front + 1]
        outside, own = outer[outer_starts[front] : outer_starts[front + 1]], end - first
        count, at = len(outside), places[front]
        top = block(factors, offsets[front], own, own + count)
        left = block(factors, offsets[front] + top.size, count, own)
        update = block(stacks, at, count, count)
        for k in range(update.size):
            stacks[np.uint64(at + k)] = 0.0
        for k in range(top.size + left.size):
            factors[np.uint64(offsets[front] + k)] = 0.0
        for k in range(own + count):
            slot[first + k if k < own else outside[k - own]] = k
        for k in range(own):
            node = order[first + k]
            for entry in range(indptr[node], indptr[node + 1]):
                if place[indices[entry]] >= first:
                    top[k, slot[place[indices[entry]]]] += data[entry]
            for entry in range(column_ptr[node], column_ptr[node + 1]):
                if place[column_indices[entry]] >= end:
                    left[slot[place[column_indices[entry]]] - own, k] += column_data[entry]
        for k in range(count if front == fronts - 1 else 0):  # the entries among the kept
            for entry in range(indptr[order[end + k]], indptr[order[end + k] + 1]):
                if place[indices[entry]] >= end:
                    update[k, place[indices[entry]] - end] += data[entry]
        while element < len(block_fronts) and block_fronts[element] == front:
            targets = ints_at(block_indices[element]).copy()
            for k in range(len(targets)):
                if targets[k] >= 0:
                    targets[k] = slot[place[targets[k]]]
            values = block(floats_at(blocks[element]), 0, len(targets), len(targets))
            _add_element(values, targets, top, left, update)
            element += 1
        while height and parents[waiting[height - 1]] == front:
            height -= 1
            child = waiting[height]
            count, at = outer_starts[child + 1] - outer_starts[child], places[child]
            for k in range(count):
                slots[k] = slot[outer[outer_starts[child] + k]]
            theirs = block(stacks, at, count, count)
            _take_over(theirs, slots[:count], top, left, update, symmetric)
        if not _eliminate(gemm, top[:, 0:], left[:, 0:], update[:, 0:], scratch, symmetric):
            return False
        if symmetric and front == fronts - 1:
            mirror(update)
        waiting[height] = front
        height += 1
    return True


@helper
def _fetch_ahead(factors: Array, fetched: int, needed: int, way: int) -> int:
    """Prefetch from the entry `fetched` to well beyond the `needed` one; return the last."""
    while (fetched - needed) * way < _ENTRIES_AHEAD:
        fetched += way * _LINE
        prefetch(factors, fetched)
    return fetched


@kernel
def substitute_block(
    symmetric: bool,
    starts: Ints,
    outer_starts: Ints,
    outer: Indices,
    offsets: Ints,
    factors: Floats,
    order: Ints,
    backward: bool,
    x: OutTable,
) -> None:
    """Overwrite x with L⁻¹x, or U⁻¹x; its rows are in the matrix's own order.

    For a `symmetric` matrix, whose L is Uᵀ D⁻¹, it becomes U⁻ᵀx, or U⁻¹D x.
    """
    fronts, rows = len(starts) - 2, np.empty(len(x), np.uint32)
    way, fetched = (-1, len(factors)) if backward else (1, 0)
    for step in range(fronts):
        front = fronts - 1 - step if backward else step
        first, at, outside = starts[front], offsets[front], outer_starts[front]
        own = starts[front + 1] - first
        width = own + outer_starts[front + 1] - outside
        for i in range(width):
            rows[i] = order[first + i if i < own else outer[outside + i - own]]
        for turn in range(own if backward else width):
            # Row i of the front: its part of U or of L, and the unknowns that this multiplies.
            i = own - 1 - turn if backward else turn
            row, known = at + i * width, line(rows, 0, 1, min(i, own))
            scale = 1 / factors[row + i] if i < own and (backward or symmetric) else 1.0
            if backward:  # the unknown found last is added last, so that sums can overlap
                known = line(rows, width - 1, -1, width - 1 - i)
                start, stride, needed = row + width - 1, -1, row
            elif symmetric:  # a column crosses the whole front
                start, stride, needed = at + i, width, at + own * (width + i)
            else:
                start = row if i < own else at + own * (width + i - own)
                stride, needed = 1, start
            fetched = _fetch_ahead(factors, fetched, needed, way)
            if i < own:
                coming = order[min(max(first + i + way * _ROWS_AHEAD, 0), len(x) - 1)]
                for k in range(0, x.shape[1] + _LINE - 1, _LINE):
                    prefetch(x, coming * x.shape[1] + k)
            target, weights = x[rows[i]], line(factors, start, stride, len(known))
            keep = 1.0 if backward and symmetric else scale
            combine(target, target, weights, known, x, keep, -scale)


@kernel
def substitute(
    symmetric: bool,
    starts: Ints,
    outer_starts: Ints,
    outer: Indices,
    offsets: Ints,
    factors: Floats,
    first_front: int,
    end_forward: int,
    end_backward: int,
    scratch: OutFloats,
    x: OutFloats,
) -> None:
    """Substitute forward through a range of fronts, and then backward through one.

    With all fronts in both, x becomes U⁻¹L⁻¹x. For one vector, calls to BLAS cost more than they
    save.
    """
    for front in range(first_front, end_forward):
        first, at, outside = starts[front], offsets[front], outer_starts[front]
        own, count = starts[front + 1] - first, outer_starts[front + 1] - outside
        for i in range(1, own):
            x[first + i] -= dot(factors, at + i * (own + count), x, first, i)
        if not symmetric:
            for k in range(count):
                left = at + own * (own + count + k)
                x[outer[outside + k]] -= dot(factors, left, x, first, own)
            continue
        for k in range(count):
            scratch[k] = 0.0
        for i in range(own):
            row = at + i * (own + count)
            share = x[first + i] / factors[row + i]
            for k in range(count):
                scratch[k] += share * factors[np.uint64(row + own + k)]
        for k in range(count):
            x[outer[outside + k]] -= scratch[k]
    fetched = offsets[end_backward]
    for front in range(end_backward - 1, first_front - 1, -1):
        first, at, outside = starts[front], offsets[front], outer_starts[front]
        own, count = starts[front + 1] - first, outer_starts[front + 1] - outside
        for i in range(count):
            scratch[own + i] = x[outer[outside + i]]
        for i in range(own - 1, -1, -1):
            pivot = at + i * (own + count + 1)
            fetched = _fetch_ahead(factors, fetched, pivot, -1)
            rest = dot(factors, pivot + 1, scratch, i + 1, own + count - i - 1)
            x[first + i] = scratch[i] = (x[first + i] - rest) / factors[pivot]
