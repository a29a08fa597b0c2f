"""The interface entities: the nodes between coarse cells, grouped by the cells that hold them.

On a box these are the vertices, edges and faces of the coarse grid. The rule needs no geometry, so
it serves any mesh, as in domain decomposition (Toselli and Widlund, 2005). Nodes on a natural
boundary are like any others, and Dirichlet nodes are in no entity.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.multiscale.cell import CoarseCell

LIFT = -1  # the Dirichlet data, as if they were an entity that all cells on that boundary hold


class EntityNodes(NamedTuple):
    """The nodes of one entity in one cell."""

    number: int  # of the entity
    rows: Array  # the nodes' places on the cell's interface
    members: Array  # and in the entity; a periodic node may have two of the former


class InterfaceEntities:
    """The entities of a grid's cells.

    Attributes:
        of_cell: The entities on each cell's interface.
        sizes: The number of nodes of each entity.
        holders: The cells of each entity, ascending.
        bounds: For each entity, the entities on its boundary: those that its cells and further
            ones all hold. `LIFT` comes last, if all its cells have Dirichlet nodes.
        ranks: 0 for a vertex, and otherwise one more than the highest rank among the bounds.
    """

    def __init__(self, cells: Sequence[CoarseCell]) -> None:
        interfaces = [cell.nodes[interface_of(cell)] for cell in cells]
        rows = [np.flatnonzero(~interface.fixed) for interface in interfaces]
        masters = [interface.master[own] for interface, own in zip(interfaces, rows, strict=True)]
        nodes = np.unique(np.concatenate(masters))
        places = [np.searchsorted(nodes, own) for own in masters]
        label, count = np.zeros(len(nodes), dtype=np.int64), 1
        for own in places:  # each cell splits off its part of every entity so far
            before, part = np.unique(label[own], return_inverse=True)
            label[own], count = count + part, count + len(before)
        _, label, self.sizes = np.unique(label, return_inverse=True, return_counts=True)
        member = np.argsort(np.argsort(label, kind="stable"))
        member -= (np.cumsum(self.sizes) - self.sizes)[label]
        self.of_cell = [
            _grouped(label[at], own, member[at]) for at, own in zip(places, rows, strict=True)
        ]
        self.holders: list[list[int]] = [[] for _ in self.sizes]
        for cell, entities in enumerate(self.of_cell):
            for entity in entities:
                self.holders[entity.number].append(cell)
        self._find_bounds({cell for cell, own in enumerate(interfaces) if own.fixed.any()})

    def around(self, cells: Sequence[int]) -> list[int]:
        """Return the other cells that share a node with these."""
        numbers = {entity.number for cell in cells for entity in self.of_cell[cell]}
        return sorted({cell for number in numbers for cell in self.holders[number]} - set(cells))

    def _find_bounds(self, with_dirichlet: set[int]) -> None:
        sets = [set(cells) for cells in self.holders]
        self.bounds: list[list[int]] = [[] for _ in sets]
        self.ranks = [0] * len(sets)
        for number in sorted(range(len(sets)), key=lambda number: -len(sets[number])):
            nearby = (entity.number for entity in self.of_cell[self.holders[number][0]])
            bounds = [other for other in nearby if sets[other] > sets[number]]
            self.ranks[number] = max((self.ranks[other] + 1 for other in bounds), default=0)
            self.bounds[number] = bounds + [LIFT] * (sets[number] <= with_dirichlet)


def interface_of(cell: CoarseCell) -> Array:
    """Return whether each node is shared with another cell, or a Dirichlet node."""
    return (cell.nodes.holders > 1) | cell.nodes.fixed


def _grouped(labels: Array, rows: Array, members: Array) -> list[EntityNodes]:
    masks = ((number, labels == number) for number in np.unique(labels).tolist())
    return [EntityNodes(number, rows[mask], members[mask]) for number, mask in masks]
