"""Eliminating the interior of a coarse cell by nested dissection.

The nodes are bisected into small groups, which are then merged four at a time. A node is
eliminated as soon as all its neighbours are in its group. The groups of one round are padded to
one size, so that a round is a single batched LAPACK call.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, Sparse

_LEAF_NODES = 18
_BISECTIONS_PER_ROUND = 2


class _Round(NamedTuple):
    inner: Array  # (groups, eliminated) node numbers, padded with the number of nodes
    outer: Array  # (groups, remaining), padded likewise
    slots: Array  # where each entry left by the round before goes in the groups' matrices


class Elimination:
    """A u = loads · w, reduced to `matrix` u_kept = `loads` · w on the kept nodes.

    Args:
        matrix: CSR, with a symmetric pattern.
        loads: `(nodes, k)`.
        kept: Whether each node stays.
        points: The nodes' coordinates, `(dim, nodes)`; they only guide the bisection.
    """

    def __init__(self, matrix: Sparse, loads: Array, kept: Array, points: Array) -> None:
        size, count = loads.shape
        relative = points - points.min(axis=1, keepdims=True)
        # Whole numbers, so that the equal cells of a box share one plan.
        lattice = (relative * (2**20 / relative.max(axis=1, keepdims=True)) + 0.377).astype(
            np.int32
        )
        structure = (matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), kept, lattice)
        self._kept = kept
        self._steps = []
        padded = np.vstack([loads, np.zeros(count)])
        rest = matrix.data
        for inner, outer, slots in _plan(*(array.tobytes() for array in structure), count):
            groups, cut = inner.shape
            rows = cut + outer.shape[1]
            front = np.bincount(slots, rest.ravel(), groups * rows * (rows + count))
            front = front.reshape(groups, rows, rows + count)
            front[:, :cut, rows:] += padded[inner]
            group, padding = np.nonzero(inner == size)
            front[group, padding, padding] = 1.0
            response = np.linalg.solve(front[:, :cut, :cut], front[:, :cut, cut:])
            rest = front[:, cut:, cut:] - front[:, cut:, :cut] @ response
            self._steps.append((inner, outer, response))
        self.matrix: Array = rest[0, :, : kept.sum()]
        self.loads: Array = rest[0, :, kept.sum() :] + loads[kept]

    def extend(self, values: Array, weights: Array) -> Array:
        """u at all nodes, `(nodes, m)`, from u_kept `(kept, m)` and w `(k, m)`."""
        size = len(self._kept)
        # After the nodes come a zero row for the padding, and −w.
        u = np.empty((size + 1 + len(weights), values.shape[1]))
        u[:size][self._kept], u[size], u[size + 1 :] = values, 0.0, -weights
        extra = np.arange(size + 1, len(u))
        for inner, outer, response in reversed(self._steps):
            known = np.hstack([outer, np.broadcast_to(extra, (len(outer), len(extra)))])
            u[inner] = -response @ u.take(known, axis=0)
        return u[:size]


@lru_cache(maxsize=16)
def _plan(indptr: bytes, indices: bytes, keep: bytes, lattice: bytes, loads: int) -> list[_Round]:
    kept = np.frombuffer(keep, dtype=bool)
    size = len(kept)
    columns = np.frombuffer(indices, np.int32)
    row_starts: Array = np.frombuffer(indptr, np.int32)
    rows = np.repeat(np.arange(size), np.diff(row_starts))
    depth = max(0, int(np.ceil(np.log2(size / _LEAF_NODES))))
    points = np.frombuffer(lattice, np.int32).reshape(-1, size)
    leaf = _bisect(
        points / np.abs(points[:, rows] - points[:, columns]).mean(axis=1)[:, None], depth
    )
    owner = np.minimum(leaf[rows], leaf[columns])
    # A node's entries lie in the leaves from `first` to its own.
    first = leaf.copy()
    np.minimum.at(first, rows, owner)
    np.minimum.at(first, columns, owner)
    rounds: list[_Round] = []
    shifts = [*range(0, depth, _BISECTIONS_PER_ROUND), depth]
    for shift, before in zip(shifts, [0, *shifts], strict=False):
        leaves = np.append(~kept & (first >> shift == leaf >> shift), False)
        if rounds:
            nodes = rounds[-1].outer
            groups = np.arange(len(nodes))[:, None] >> (shift - before)
        else:
            nodes, groups = np.column_stack([rows, columns]), owner[:, None]
        inner, outer, place = _fronts(nodes, groups, leaves, 2 ** (depth - shift))
        width = inner.shape[1] + outer.shape[1]
        starts = (groups * width + place) * (width + loads)
        if rounds:
            tail = np.broadcast_to(width + np.arange(loads), (len(nodes), loads))
            slots = starts[:, :, None] + np.hstack([place, tail])[:, None, :]
        else:
            slots = starts[:, 0] + place[:, 1]
        rounds.append(_Round(inner, outer, slots.ravel()))
    return rounds


def _bisect(points: Array, depth: int) -> Array:
    """Each node's leaf in a tree that halves every group along its longest axis."""
    size = points.shape[1]
    leaf = np.zeros(size, dtype=np.int64)
    for _ in range(depth):
        _, group, counts = np.unique(leaf, return_inverse=True, return_counts=True)
        starts = np.cumsum(counts) - counts
        grouped = points[:, np.argsort(group)]
        extent = np.maximum.reduceat(grouped, starts, 1) - np.minimum.reduceat(grouped, starts, 1)
        along = points[extent.argmax(axis=0)[group], np.arange(size)]
        median = along[np.lexsort((along, group))[starts + counts // 2]]
        leaf = 2 * leaf + (along >= median[group])
    return leaf


def _fronts(nodes: Array, groups: Array, leaves: Array, count: int) -> tuple[Array, Array, Array]:
    """Each group's leaving and remaining nodes, and the place of each of `nodes` among them."""
    padding = len(leaves) - 1
    real = nodes != padding
    keys = (2 * groups + ~leaves[nodes]) * padding + nodes
    members, back = np.unique(keys[real], return_inverse=True)
    half, node = np.divmod(members, padding)
    sizes = np.bincount(half, minlength=2 * count)
    cut, rest = sizes[::2].max(), sizes[1::2].max()
    position = np.arange(len(members)) - (np.cumsum(sizes) - sizes)[half] + cut * (half % 2)
    table = np.full((count, cut + rest), padding)
    table[half // 2, position] = node
    place = np.zeros(nodes.shape, dtype=np.int64)  # padding holds zeros, which may go anywhere
    place[real] = position[back]
    return table[:, :cut], table[:, cut:], place
