"""The order of a sparse LU, by nested dissection (George, 1973).

The unknowns are halved by a plane, again and again. Each separator between two halves is a front:
its own unknowns are eliminated together, after both halves and before its outer unknowns, which
are the later ones that it is linked to by then.
"""

from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, Sparse, csr
from msfem.compiled import Indices, Ints, OutIndices, OutInts, OutTable, Table, helper, kernel
from msfem.linalg.elements import Elements

_LEAF = 16  # unknowns; a smaller front costs more in overhead than it saves in fill
# Coarse cells have fewer entries than this, and a box has at most 27 kinds of them.
_LARGEST_SHARED, _MOST_SHARED = 200_000, 32


class Plan(NamedTuple):
    """The fronts in their order. The last eliminates nothing, and has the kept unknowns outside.

    Attributes:
        order: The unknown at each place.
        starts: Front f owns the places from `starts[f]` to `starts[f + 1]`.
        parents: The front that takes over each one's update of its outer unknowns.
        outer: The places of those, ascending, from `outer_starts[f]` to `outer_starts[f + 1]`.
    """

    order: Array
    starts: Array
    parents: Array
    outer_starts: Array
    outer: Array

    def entries(self, symmetric: bool) -> Array:
        """Return how many numbers each front keeps of L and U."""
        own = np.diff(self.starts)
        return own * (own + (1 if symmetric else 2) * np.diff(self.outer_starts))


class Planner:
    """Makes plans, and keeps those of small matrices, so that equal coarse cells share one.

    Of large matrices it keeps the latest plan, for other shifts of one operator. It is pickled
    and hashed as an empty one.
    """

    def __init__(self) -> None:
        self._known: dict[tuple[bytes, ...], Plan] = {}
        self._latest: tuple[tuple[Array, ...], Plan] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Planner, ()

    def __call__(self, matrix: Sparse, transposed: Sparse, points: Array, kept: Array) -> Plan:
        """Return the plan for a matrix and its transpose in CSR, which leaves the mask `kept`."""
        if matrix.nnz > _LARGEST_SHARED:
            given, latest = (matrix.indptr, matrix.indices, points, kept), self._latest
            if latest is None or not all(map(np.array_equal, given, latest[0])):
                latest = self._latest = given, _plan(matrix, transposed, points, kept)
            return latest[1]
        # Whole numbers, so that equal cells have equal keys. The offset keeps them off the steps.
        relative = points - points.min(axis=1, keepdims=True, initial=np.inf)
        lattice = np.floor(relative * (2**20 / (relative.max(initial=0.0) or 1.0)) + 0.377)
        key = tuple(each.tobytes() for each in (matrix.indptr, matrix.indices, lattice, kept))
        if (plan := self._known.get(key)) is None:
            if len(self._known) >= _MOST_SHARED:
                self._known.clear()
            plan = self._known[key] = _plan(matrix, transposed, lattice, kept)
        return plan


def plan_elements(elements: Elements) -> tuple[Plan, Array]:
    """Return the plan for a sum of elements, and the front that each element is added to.

    Here the planes halve the elements. An unknown is eliminated in the smallest group of elements
    that includes all which hold it. So the plan reads no entry, and costs next to nothing.
    """
    unknowns = [index[index >= 0] for index in elements.indices]
    holders, front_of = np.bincount(np.concatenate(unknowns)), np.zeros(len(unknowns), np.int64)
    owns, outers, parents = list[Array](), list[Array](), list[int]()

    def add_front(group: Array) -> tuple[int, Array, Array]:
        """Return the group's front, its outer unknowns, and how many of the group hold each."""
        centres = elements.centres[group]
        along = centres[:, np.ptp(centres, axis=0).argmax()]
        lower = 2 * along < along.min() + along.max()
        parts = [group[lower], group[~lower]] if lower.any() else list(group[:, None])
        singles = [part[0] for part in parts if len(part) == 1]
        children = [add_front(part) for part in parts if len(part) > 1]
        lists = [unknowns[each] for each in singles] + [child[1] for child in children]
        held = [np.ones(len(unknowns[each])) for each in singles] + [child[2] for child in children]
        members, place = np.unique(np.concatenate(lists), return_inverse=True)
        counts = np.bincount(place, np.concatenate(held), len(members))
        is_outer, front = counts < holders[members], len(parents)
        owns.append(members[~is_outer])
        outers.append(members[is_outer])
        parents.append(front + 1)  # right for the root; any other's parent sets it
        front_of[singles] = front
        for child, *_ in children:
            parents[child] = front
        return front, members[is_outer], counts[is_outer]

    add_front(np.arange(len(unknowns)))
    order = np.concatenate(owns)
    place = np.argsort(order).astype(np.uint32)
    starts, outer_starts = (np.cumsum([0, *map(len, each), 0]) for each in (owns, outers))
    outer = np.concatenate([np.sort(place[each]) for each in outers])
    return Plan(order, starts, np.array([*parents, len(parents)]), outer_starts, outer), front_of


def _plan(matrix: Sparse, transposed: Sparse, points: Array, kept: Array) -> Plan:
    order, free = np.argsort(kept, kind="stable"), len(kept) - np.count_nonzero(kept)
    links = matrix.indptr, matrix.indices
    sizes, parents = np.zeros((2, 2 * free + 3), dtype=np.int64)
    count = _dissect(*links, points, reach(matrix, points), order[:free], sizes, parents)
    # The kernel lists parents before their children.
    starts, parents = np.cumsum([0, *sizes[count - 1 :: -1]]), count - 1 - parents[count - 1 :: -1]
    outer_starts, outer = np.zeros(count + 1, dtype=np.int64), np.empty(12 * len(kept), np.int32)
    columns = transposed.indptr, transposed.indices
    while not _find_outer(*links, *columns, order, starts, parents, outer_starts, outer):
        outer = np.empty(4 * len(outer), np.int32)
    table = csr(np.empty(outer_starts[-1], dtype=bool), outer, outer_starts, len(kept))
    table.sort_indices()
    return Plan(order, starts, parents, outer_starts, table.indices.astype(np.uint32))


def reach(matrix: Sparse, points: Array) -> Array:
    """Return the length of each unknown's longest link along each axis, `(dim, unknowns)`."""
    lengths = np.zeros(points.shape)
    _reach(matrix.indptr, matrix.indices, points, lengths)
    return lengths


@kernel
def _reach(indptr: Indices, indices: Indices, points: Table, lengths: OutTable) -> None:
    for axis in range(len(points)):
        x, longest = points[axis], lengths[axis]
        for i in range(len(x)):
            for entry in range(indptr[i], indptr[i + 1]):
                j = indices[entry]
                length = abs(x[i] - x[j])
                if length > longest[i]:
                    longest[i] = length
                if length > longest[j]:
                    longest[j] = length


@helper
def _plane(nodes: Array, points: Array, lengths: Array) -> tuple[int, float]:
    """Return the axis and position of the cut likely to sever the fewest links; −1 for none."""
    best, position, fewest = -1, 0.0, np.inf
    for axis in range(len(points)):
        low, high, total, span = np.inf, -np.inf, 0.0, 0.0
        for node in nodes:
            x = points[axis, node]
            low, high = x if x < low else low, x if x > high else high
            total, span = total + x, span + lengths[axis, node]
        if low < total / len(nodes) < high and span / (high - low) < fewest * (1 - 1e-9):
            best, position, fewest = axis, total / len(nodes), span / (high - low)
    return best, position


@kernel
def _dissect(
    indptr: Indices,
    indices: Indices,
    points: Table,
    lengths: Table,
    order: OutInts,
    sizes: OutInts,
    parents: OutInts,
) -> int:
    """Sort `order` into lower half, upper half and separator, recursively; count the fronts."""
    # Front f labels its halves 4f and 4f + 1, and adds 2 for an unknown with a link across.
    label, scratch = np.zeros(points.shape[1], np.int64), order.copy()
    pending, count = [(0, len(order), 0)], 1
    while pending:
        start, end, parent = pending.pop()
        nodes, base = order[start:end], 4 * count
        sizes[count], parents[count] = end - start, parent
        count += 1
        if len(nodes) <= _LEAF:
            continue
        axis, position = _plane(nodes, points, lengths)
        if axis < 0:
            continue
        for node in nodes:
            label[node] = base + (points[axis, node] > position)
        for node in nodes:
            if abs(points[axis, node] - position) <= 1.001 * lengths[axis, node]:
                for other in indices[indptr[node] : indptr[node + 1]]:
                    if label[other] >= base and (label[other] ^ label[node]) & 1:
                        label[node] |= 2
                        label[other] |= 2
        tally = np.zeros(4, np.int64)
        for node in nodes:
            tally[label[node] - base] += 1
        # The separator is the shorter of the two borders, or else that of the larger half.
        side = int(tally[3] < tally[2] or (tally[3] == tally[2] and tally[1] > tally[0]))
        middle = tally[0] + tally[2] * side
        last = len(nodes) - tally[2 + side]
        tally[0], tally[1], tally[2] = 0, middle, last
        for node in nodes:
            part = 2 if label[node] == base + 2 + side else label[node] & 1
            scratch[tally[part]] = node
            tally[part] += 1
        for place in range(len(nodes)):
            nodes[place] = scratch[place]
        sizes[count - 1] = len(nodes) - last
        if middle:
            pending.append((start, start + middle, count - 1))
        if last > middle:
            pending.append((start + middle, start + last, count - 1))
    return count


@helper
def _gather(places: Array, first: int, seen: Array, front: int, outer: Array, end: int) -> int:
    """Append those `places` from `first` on that this front has not seen."""
    for place in places:
        if place >= first and seen[place] != front + 1:
            seen[place], outer[end] = front + 1, place
            end += 1
    return end


@kernel
def _find_outer(
    indptr: Indices,
    indices: Indices,
    column_ptr: Indices,
    column_indices: Indices,
    order: Ints,
    starts: Ints,
    parents: Ints,
    outer_starts: OutInts,
    outer: OutIndices,
) -> bool:
    """List the outer unknowns of each front; False if `outer` may be too short for them."""
    size, fronts = len(order), len(parents)
    place, seen = np.zeros(size, np.int32), np.zeros(size, np.int64)
    for k in range(size):
        place[order[k]] = k
    linked, waiting, top, end = np.zeros(size, np.int32), np.zeros(fronts, np.int64), 0, 0
    for front in range(fronts):
        first = starts[front + 1]
        if end + size - first > len(outer):
            return False
        while top and parents[waiting[top - 1]] == front:
            top -= 1
            inherited = outer[outer_starts[waiting[top]] : outer_starts[waiting[top] + 1]]
            end = _gather(inherited, first, seen, front, outer, end)
        for node in order[starts[front] : first]:
            for pointers, others in ((indptr, indices), (column_ptr, column_indices)):
                row = others[pointers[node] : pointers[node + 1]]
                for k in range(len(row)):
                    linked[k] = place[row[k]]
                end = _gather(linked[: len(row)], first, seen, front, outer, end)
        if front == fronts - 1:
            for k in range(first, size):
                linked[k - first] = k
            end = _gather(linked[: size - first], first, seen, front, outer, end)
        outer_starts[front + 1], waiting[top] = end, front
        top += 1
    return True
