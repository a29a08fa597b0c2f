"""The skeleton's nodes, grouped by the set of coarse cells that hold them.

On a box these classes are the vertices, edges and faces of the coarse grid. The rule needs no
geometry, so it serves any mesh. Nodes on a natural wall are like any others, and Dirichlet nodes
are in no class.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.multiscale.cell import CoarseCell

LIFT = -1  # the Dirichlet data, as if they were a class that all cells on such a wall hold


class Share(NamedTuple):
    """The nodes of one class in one cell."""

    number: int
    rows: Array  # their places on the cell's interface
    members: Array  # and in the class; a periodic node has two of the first


class Classes:
    """The classes of a grid's cells.

    Attributes:
        shares: Those of each cell.
        sizes: The number of nodes of each class.
        holders: The cells of each class, ascending.
        bounds: For each class, those that its cells and more all hold, and `LIFT` beside a wall.
        ranks: 0 for a vertex, and otherwise one more than the highest among its bounds.
    """

    def __init__(self, cells: Sequence[CoarseCell]) -> None:
        interfaces = [cell.nodes[interface_of(cell)] for cell in cells]
        rows = [np.flatnonzero(~interface.fixed) for interface in interfaces]
        masters = [interface.master[own] for interface, own in zip(interfaces, rows, strict=True)]
        nodes = np.unique(np.concatenate(masters))
        places = [np.searchsorted(nodes, own) for own in masters]
        label, count = np.zeros(len(nodes), dtype=np.int64), 1
        for own in places:  # each cell splits off its part of every class so far
            before, part = np.unique(label[own], return_inverse=True)
            label[own], count = count + part, count + len(before)
        _, label, self.sizes = np.unique(label, return_inverse=True, return_counts=True)
        member = np.argsort(np.argsort(label, kind="stable"))
        member -= (np.cumsum(self.sizes) - self.sizes)[label]
        self.shares = [
            _shares(label[at], own, member[at]) for at, own in zip(places, rows, strict=True)
        ]
        self.holders: list[list[int]] = [[] for _ in self.sizes]
        for cell, shares in enumerate(self.shares):
            for share in shares:
                self.holders[share.number].append(cell)
        self._find_bounds(
            {cell for cell, interface in enumerate(interfaces) if interface.fixed.any()}
        )

    def around(self, cells: Sequence[int]) -> list[int]:
        """The other cells that share a node with these."""
        numbers = {share.number for cell in cells for share in self.shares[cell]}
        return sorted({cell for number in numbers for cell in self.holders[number]} - set(cells))

    def _find_bounds(self, on_walls: set[int]) -> None:
        sets = [set(cells) for cells in self.holders]
        self.bounds: list[list[int]] = [[] for _ in sets]
        self.ranks = [0] * len(sets)
        for number in sorted(range(len(sets)), key=lambda number: -len(sets[number])):
            nearby = (share.number for share in self.shares[self.holders[number][0]])
            bounds = [other for other in nearby if sets[other] > sets[number]]
            self.ranks[number] = max((self.ranks[other] + 1 for other in bounds), default=0)
            self.bounds[number] = bounds + [LIFT] * (sets[number] <= on_walls)


def interface_of(cell: CoarseCell) -> Array:
    """Whether each node is shared or fixed."""
    return (cell.nodes.holders > 1) | cell.nodes.fixed


def _shares(labels: Array, rows: Array, members: Array) -> list[Share]:
    masks = ((number, labels == number) for number in np.unique(labels).tolist())
    return [Share(number, rows[mask], members[mask]) for number, mask in masks]
