"""The facets of a mesh, numbered as scikit-fem does, in a twentieth of its time."""

from typing import Any

import numpy as np

from msfem.compiled import Ints, IntTable, OutIndices, kernel


def find_facets(mesh: Any) -> None:
    """Fill in the two tables that msfem reads, which a mesh would compute on first use."""
    if hasattr(mesh, "_f2t") or len(mesh.p) == 1:  # in 1D, its own way is quick
        return
    sides, cells = np.array(mesh.refdom.facets), mesh.t.shape[1]
    nodes = mesh.t[sides.T].reshape(sides.shape[1], -1)  # of each side of each cell
    keys = _sorted_columns(nodes)
    first, last = np.empty((2, nodes.shape[1]), np.int32)
    count = _number(keys, np.cumsum(np.bincount(keys[0] + 1)), first, last)
    first, last = first[:count], last[:count]
    # The corners of a quadrilateral face must stay in their order around it.
    mesh._facets = (nodes if len(nodes) == 4 else keys).take(first, axis=1)
    mesh._f2t = np.array([first % cells, np.where(first == last, -1, last % cells)], np.int32)


def _sorted_columns(nodes: Any) -> Any:
    keys = nodes.copy()
    for end in range(1, len(keys)):
        for row in range(end, 0, -1):
            low, high = keys[row - 1], keys[row]
            keys[row - 1], keys[row] = np.minimum(low, high), np.maximum(low, high)
    return keys


@kernel
def _number(keys: IntTable, starts: Ints, first: OutIndices, last: OutIndices) -> int:
    """Number the distinct columns in lexical order; note the first and last place of each."""
    length, sides = keys.shape
    order, filled = np.empty(sides, np.int32), starts.copy()
    for side in range(sides):  # an insertion sort among those with the same lowest node
        place = filled[keys[0, side]]
        filled[keys[0, side]] += 1
        while place > starts[keys[0, side]]:
            other, row = order[place - 1], 1
            while row < length - 1 and keys[row, other] == keys[row, side]:
                row += 1
            if keys[row, other] <= keys[row, side]:
                break
            order[place] = other
            place -= 1
        order[place] = side
    count = 0
    for place in range(sides):
        side = order[place]
        same = count > 0
        for row in range(length):
            same = same and keys[row, side] == keys[row, first[count - 1]]
        if not same:
            first[count] = side
            count += 1
        last[count - 1] = side
    return count
