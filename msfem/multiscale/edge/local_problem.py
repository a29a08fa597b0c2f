"""The local problems L v = p of one neighbourhood."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from msfem.arrays import Array, orthonormalizer, sum_blocks
from msfem.exceptions import InputError
from msfem.linalg.hints import hinted
from msfem.linalg.solver import LocalSolver
from msfem.multiscale.edge.bodies import body_functions
from msfem.multiscale.edge.bubbles import Bubbles
from msfem.multiscale.edge.interior import Condensed, Traces
from msfem.multiscale.edge_bases.base import EdgeBasis
from msfem.multiscale.grid import Neighbourhood
from msfem.multiscale.patch import LocalToGlobal


@dataclass(frozen=True, eq=False)
class _Problems:
    """Several problems L v = p on one neighbourhood; the last axis runs over them."""

    values: Array  # v at the nodes that are held, (nodes, k)
    loads: Array  # ∫ p φᵢ, condensed on the nodes, (nodes, k)
    weights: Array  # p as a sum of each cell's own bubble loads, (cells, bubbles, k)

    def __add__(self, other: "_Problems") -> "_Problems":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Problems(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def unloaded(self, values: Array) -> "_Problems":
        """Return the problems L v = 0 that extend `values` into the same neighbourhood."""
        weights = np.zeros((*self.weights.shape[:2], values.shape[1]))
        return _Problems(values, np.zeros_like(values), weights)

    def nonzero(self) -> "_Problems":
        """Return the problems whose solution is not zero."""
        used = self.values.any(axis=0) | self.loads.any(axis=0) | self.weights.any(axis=(0, 1))
        return _Problems(*(array[..., used] for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """Solves the local problems of any neighbourhood, from that neighbourhood's data alone.

    Attributes:
        solver: For whole cells. None is for condensed ones, whose small dense system LAPACK solves.
        constant: Whether the edge functions must span the constant beside a Dirichlet side too.
            Without it, a channel that crosses the ring there is held to the wall's value.
    """

    edge_basis: EdgeBasis
    level: int
    bubbles: Bubbles
    solver: LocalSolver | None
    constant: bool

    def __call__(self, around: Neighbourhood, cells: list[Condensed]) -> list[Traces]:
        """Return the solutions on each cell: the functions, then each Dirichlet mode's lift."""
        numbering = _unrolled(around, cells)
        points = _box_coordinates(around, cells, numbering)
        edge_functions, data = self._on_the_ring(around, cells, numbering, points)
        pieces, piece_of = _pieces(numbering, cells)
        pinned = _pins(numbering, cells, piece_of)
        bubbles = self._bubbles(around, cells, numbering)
        extensions = bubbles.unloaded(np.column_stack([edge_functions, pinned]))
        lifts = bubbles.unloaded(data)
        problems = extensions.nonzero() + bubbles.nonzero() + lifts
        values = self._solve(numbering, cells, points, numbering.free & ~pinned, problems)
        return [
            Traces(values[index], weights, piece, pieces)
            for index, weights, piece in zip(
                numbering.index, problems.weights, piece_of, strict=True
            )
        ]

    def _on_the_ring(
        self, around: Neighbourhood, cells: list[Condensed], numbering: LocalToGlobal, points: Array
    ) -> tuple[Array, Array]:
        """Return the edge functions, and the Dirichlet modes continued along the ring."""
        data = np.zeros((numbering.size, cells[0].dirichlet_modes.shape[1]))
        for index, cell in zip(numbering.index, cells, strict=True):
            data[index[cell.nodes.fixed]] = cell.dirichlet_modes
        body = numbering.join([cell.body for cell in cells])
        bodies = body_functions(points.T * around.reach.sum(axis=0), body, numbering)
        return self._edge_values(numbering, points, bodies, data), data

    def _bubbles(
        self, around: Neighbourhood, cells: list[Condensed], numbering: LocalToGlobal
    ) -> _Problems:
        """Return the problems L w = p for each p of the bubbles, then for each boundary flux."""
        shifts = [
            self.bubbles.recentre(cell.corner - origin)
            for cell, origin in zip(cells, around.origins, strict=True)
        ]
        count, fluxes = len(shifts[0]), cells[0].flux_loads.shape[1]
        loads = np.zeros((numbering.size, count + fluxes))
        for index, cell, shift in zip(numbering.index, cells, shifts, strict=True):
            loads[index] += np.hstack([cell.bubble_loads @ shift, cell.flux_loads])
        weights = np.concatenate([shifts, np.zeros((len(cells), count, fluxes))], axis=2)
        return _Problems(np.zeros_like(loads), loads, weights)

    def _edge_values(
        self, numbering: LocalToGlobal, points: Array, bodies: Array, data: Array
    ) -> Array:
        """Return the edge functions and `bodies`, `(nodes, k)`; continue `data` along the ring.

        A function that reaches onto a Dirichlet side belongs to the lift, not to the space.
        """
        ring = numbering.ring & ~numbering.fixed
        wall = _dirichlet_sides(numbering, points)
        where = ring | wall
        traces = self.edge_basis.traces(points[:, where], self.level)
        if traces.ndim != 2 or len(traces) != where.sum() or not np.isfinite(traces).all():
            raise InputError(
                f"edge_basis {self.edge_basis!r} must return finite values of shape "
                f"(points, functions); for {where.sum()} points it returned {traces.shape}"
            )
        on_ring, on_wall = traces[ring[where]], traces[wall[where]]
        negligible = 1e-7 * np.abs(traces).max(initial=0.0)
        taken = (np.abs(on_wall) > negligible).any(axis=0)
        if taken.any() and data.size:
            # The mean is fitted apart, so that constant data are exact on any mesh.
            mean = data[wall].mean(axis=0)
            one = np.linalg.lstsq(traces, np.ones(len(traces)), rcond=1e-7)[0]
            rest = np.linalg.lstsq(on_wall[:, taken], data[wall] - mean, rcond=1e-3)[0]
            data[ring] = on_ring[:, taken] @ (np.outer(one[taken], mean) + rest)
        own = on_ring[:, ~taken & (np.abs(on_ring) > negligible).any(axis=0)]
        if self.constant and taken.any():
            own = np.column_stack([own, np.ones(len(own))])
        own = np.hstack([own, bodies])
        own = own @ orthonormalizer(own.T @ own, 1e-6)
        values = np.zeros((numbering.size, own.shape[1]))
        values[ring] = own
        return values

    def _solve(
        self,
        numbering: LocalToGlobal,
        cells: list[Condensed],
        points: Array,
        free: Array,
        problems: _Problems,
    ) -> Array:
        """Return the problems' values, completed at the free nodes such that L v = p there."""
        values, loads = problems.values, problems.loads
        size, number = int(free.sum()), np.cumsum(free) - 1
        if size == 0:
            return values
        rest = loads[free]
        blocks, places = [], []
        for index, cell in zip(numbering.index, cells, strict=True):
            inside = np.flatnonzero(free[index])
            rows = cell.matrix[inside]
            places.append(number[index[inside]])
            blocks.append(rows[:, inside])
            rest[places[-1]] -= rows @ values[index]
        if self.solver is not None:
            matrix = hinted(sum_blocks(blocks, places, size), points[:, free])
            values[free] = self.solver.factorize(matrix)(rest)
            return values
        skeleton = np.zeros(size * size)
        for block, place in zip(blocks, places, strict=True):
            np.add.at(skeleton, (size * place[:, None] + place).ravel(), block.ravel())
        values[free] = np.linalg.solve(skeleton.reshape(size, size), rest)
        return values


def _unrolled(around: Neighbourhood, cells: list[Condensed]) -> LocalToGlobal:
    """Number the cells side by side: a periodic neighbourhood may meet itself, but not join."""
    dim = around.corners.shape[1]
    keys = []
    for cell, corner in zip(cells, around.corners, strict=True):
        laps = cell.nodes.lap - (corner > around.corners.min(axis=0))[:, None]
        keys.append(cell.nodes.master * 3**dim + 3 ** np.arange(dim) @ (laps + 1))
    return LocalToGlobal([cell.nodes for cell in cells], keys)


def _box_coordinates(
    around: Neighbourhood, cells: list[Condensed], numbering: LocalToGlobal
) -> Array:
    """Return the nodes in the neighbourhood's box, scaled to the unit cube, `(dim, nodes)`."""
    pairs = zip(cells, around.corners, strict=True)
    steps = np.clip(
        numbering.join([cell.nodes.position.T - corner for cell, corner in pairs]), -1, 1
    )
    below, above = around.reach
    points = (below + steps * np.where(steps < 0, below, above)) / (below + above)
    # A ring node belongs to a side through the domain, never to a wall that it also touches.
    ring = np.flatnonzero(numbering.ring)
    axis = np.abs(steps[ring]).argmax(axis=1)
    points[ring] = np.clip(points[ring], 1e-12, 1 - 1e-12)
    points[ring, axis] = steps[ring, axis] > 0
    return points.T


def _dirichlet_sides(numbering: LocalToGlobal, points: Array) -> Array:
    """Return the nodes, off the ring, on sides of the box that are Dirichlet from end to end."""
    wall = np.zeros(numbering.size, dtype=bool)
    for axis, coordinate in enumerate(points):
        for end in (0, 1):
            side = np.abs(coordinate - end) < 1e-9
            if side.any() and numbering.fixed[side].all():
                spans = np.ptp(np.delete(points[:, side], axis, axis=0), axis=1)
                wall |= side & ~numbering.ring & (spans > 1 - 1e-9).all()
    return wall


def _pieces(numbering: LocalToGlobal, cells: list[Condensed]) -> tuple[int, list[Array]]:
    """Return the number of connected pieces, and the one that each piece of each cell is in."""
    starts = np.cumsum([0, *(cell.piece.max() + 1 for cell in cells)])
    parts = [cell.piece + start for cell, start in zip(cells, starts, strict=False)]
    links = np.concatenate(parts), numbering.join(parts)[np.concatenate(numbering.index)]
    graph = sparse.coo_array((np.ones(len(links[0])), links), shape=(starts[-1],) * 2)
    count, labels = connected_components(graph, directed=False)
    return count, np.split(labels, starts[1:-1])


def _pins(numbering: LocalToGlobal, cells: list[Condensed], piece_of: list[Array]) -> Array:
    """Return one node in each piece that nothing else holds, whose problem would be singular."""
    piece = numbering.join(
        [labels[cell.piece] for cell, labels in zip(cells, piece_of, strict=True)]
    )
    held = ~numbering.free
    for index, cell in zip(numbering.index, cells, strict=True):
        held[index] |= cell.anchored
    labels, first = np.unique(piece, return_index=True)
    pinned = np.zeros(numbering.size, dtype=bool)
    pinned[first[~np.isin(labels, piece[held])]] = True
    return pinned
