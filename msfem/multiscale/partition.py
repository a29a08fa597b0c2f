"""Cutting the fine mesh into coarse cells with a grid of boxes."""

from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array
from msfem.compiled import Addresses, Floats, OutFloats, kernel
from msfem.exceptions import InputError
from msfem.fem.locator import Locator
from msfem.fem.mesh import FineMesh
from msfem.fem.region import Region
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.limits import check_coarse_cells
from msfem.linalg.pointer_table import PointerTable, ints_at
from msfem.multiscale.workers import Workers
from msfem.threads import in_threads


class Partition(DropsCachesWhenPickled):
    """The fine cells grouped by the box that holds their centre. All species share it.

    Attributes:
        counts: The number of boxes that was asked for along each axis.
        lines: The grid's coordinates along each axis.
        boxes: The grid index of each coarse cell, `(coarse cells, dim)`; empty boxes have none.
        regions: The fine cells of each coarse cell.
        owner: The coarse cell of each fine cell.
        holders: How many coarse cells hold each fine node.
        on_wall: Whether each fine node is on the mesh's boundary.
    """

    def __init__(self, fine: FineMesh, counts: Sequence[int], workers: Workers) -> None:
        self.fine, self.locator = fine, Locator(fine)
        self.counts = tuple(int(count) for count in counts)
        check_coarse_cells(self.counts)
        self.on_wall = np.zeros(fine.node_count, dtype=bool)
        self.on_wall[fine.mesh.facets[:, fine.mesh.boundary_facets()]] = True
        self.lines = _grid_lines(fine, counts, self.on_wall)
        self.shape = tuple(len(line) - 1 for line in self.lines)
        index = [
            np.searchsorted(line[1:-1], centres)
            for line, centres in zip(self.lines, fine.centres, strict=True)
        ]
        label = np.ravel_multi_index(index, self.shape)
        sizes = np.bincount(label)
        occupied = np.flatnonzero(sizes)
        self.boxes = np.column_stack(np.unravel_index(occupied, self.shape))
        self.owner = (np.cumsum(sizes > 0, dtype=np.int32) - 1)[label]
        order = np.argsort(label.astype(np.min_scalar_type(len(sizes))), kind="stable")
        groups = np.split(order, np.cumsum(sizes[occupied])[:-1])
        self.regions = workers.local.map(fine.region, groups, label="coarse cells")
        _share_connectivity(self.regions)
        fine.forget_centres()
        self.holders = np.zeros(fine.node_count, dtype=np.int16)
        self._first = np.full((fine.dim, fine.node_count), max(self.shape), dtype=np.int16)
        self._last = np.zeros_like(self._first)
        for region, box in zip(self.regions, self.boxes.astype(np.int16), strict=True):
            np.add.at(self.holders, region.nodes, np.int16(1))
            for first, last, place in zip(self._first, self._last, box, strict=True):
                np.minimum.at(first, region.nodes, place)
                np.maximum.at(last, region.nodes, place)

    def gather(self, shares: Sequence[Array]) -> Array:
        """Return the sum over the whole mesh of a vector on the nodes of each region."""
        total = np.zeros(self.fine.node_count)
        for region, share in zip(self.regions, shares, strict=True):
            np.add.at(total, region.nodes, share)
        return total

    def joined(self, values: Array) -> Array:
        """Return a field on the whole mesh, from its values on the nodes of each region in turn."""
        assert len(values) == self._nodes.table[:, 1].sum()
        field = np.empty(self.fine.node_count)
        _put(self._nodes.table, values, field)
        return field

    @lazy
    def _nodes(self) -> PointerTable:
        return PointerTable((region.nodes for region in self.regions), np.int64)

    @lazy
    def volumes(self) -> Array:
        """∫ φᵢ for each fine node."""
        return self.gather([region.unit_mass.sum(axis=1) for region in self.regions])

    @lazy
    def region_volumes(self) -> Array:
        """The volume of each region."""
        return np.array([region.unit_mass.data.sum() for region in self.regions])

    def grid_coordinates(self, region: Region) -> Array:
        """Return the nodes' coordinates in units of boxes, `(dim, nodes)`.

        A node between two boxes is put on the line between them. So a coarse hat vanishes
        outside the cells around its node, however jagged those are.
        """
        first, last = (ends.take(region.nodes, axis=1) for ends in (self._first, self._last))
        pairs = zip(region.points, self.lines, strict=True)
        exact = np.array([np.interp(x, line, np.arange(len(line))) for x, line in pairs])
        exact = np.where(np.abs(exact - exact.round()) < 1e-9, exact.round(), exact)
        return np.clip(exact, np.minimum(first + 1, last), np.maximum(first + 1, last))


@kernel
def _put(nodes: Addresses, values: Floats, field: OutFloats) -> None:
    start = 0
    for region in range(len(nodes)):
        for node in ints_at(nodes[region]):
            field[np.uint64(node)] = values[np.uint64(start)]
            start += 1


def _share_connectivity(regions: Sequence[Region]) -> None:
    """Let the equal regions of a box keep one table."""
    first: dict[tuple[int, bytes], Array] = {}
    for region in regions:
        own = region.connectivity
        if np.array_equal(alike := first.setdefault((own.size, own[:, 0].tobytes()), own), own):
            region.connectivity = alike


def _grid_lines(fine: FineMesh, counts: Sequence[int], on_wall: Array) -> list[Array]:
    """Return equally spaced lines, moved onto the mesh's own lines if it has them."""
    lines = [
        np.linspace(a, b, n + 1) for a, b, n in zip(fine.lower, fine.upper, counts, strict=True)
    ]
    ticks = list(np.sort(fine.mesh.p[:, on_wall]))  # a mesh's own lines all reach its boundary
    ticks = [axis[np.diff(axis, prepend=-np.inf) > 1e-10 * np.ptp(axis)] for axis in ticks]

    def holds_all_nodes(axis: int) -> bool:
        brackets = ticks[axis][:, None] + 1e-10 * np.ptp(ticks[axis]) * np.array([-1, 1])
        return bool((np.searchsorted(brackets.ravel(), fine.mesh.p[axis]) & 1).all())

    tensor = np.prod([len(axis) for axis in ticks], dtype=float) == fine.node_count
    tensor = tensor and all(in_threads(holds_all_nodes, fine.dim, fine.node_count))
    across = [len(axis) - 1 for axis in ticks] if tensor else fine.cell_count
    if np.any(np.greater(counts, across)):
        raise InputError(f"cells={tuple(counts)} asks for more coarse cells than the {across} fine")
    if not tensor:
        return lines
    return [
        np.unique(axis[(np.interp(line, axis, np.arange(len(axis))) + 0.5001).astype(int)])
        for line, axis in zip(lines, ticks, strict=True)
    ]
