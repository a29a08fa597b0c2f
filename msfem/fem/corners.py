"""Data that jump between cells: their one-sided values at a node, and the means of these.

A node on a boundary between materials has a value from each of its cells e. Weighted by
∫ₑ weight · φᵢ, their mean keeps the integral of weight · data over the domain.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.fem.mesh import FineMesh
from msfem.fem.quadrature import GAUSS, rule

# The share of the way from a node to a cell's centre at which a one-sided limit is read. It is
# well above the rounding of coordinates in single precision.
INSIDE = 1e-4
_ROUNDING = 1e-9  # a smaller relative difference is no jump
_CELLS_AT_ONCE = 2**16  # bounds the memory

_is_unweighted = ContextVar("is_unweighted", default=False)


class Corners(NamedTuple):
    """Some corners of fine cells. Each attribute has an entry per corner.

    Attributes:
        places: Its row in the mesh's table of cells, `mesh.t`.
    """

    cells: Array
    places: Array
    nodes: Array

    @classmethod
    def of(cls, fine: FineMesh, cells: Array, places: Array | None = None) -> "Corners":
        """Return some or all of the corners of each of these cells, place after place."""
        places = np.arange(len(fine.mesh.t)) if places is None else places
        cells, places = np.tile(cells, len(places)), np.repeat(places, len(cells))
        return cls(cells, places, fine.mesh.t[places, cells])

    @classmethod
    def at(cls, fine: FineMesh, is_chosen: Array) -> "Corners":
        """Return the corners at the nodes of a mask, in the order of the nodes."""
        places, cells = np.nonzero(is_chosen[fine.mesh.t])
        nodes = fine.mesh.t[places, cells]
        return cls(cells, places, nodes).take(np.argsort(nodes, kind="stable"))

    def take(self, chosen: Array) -> "Corners":
        """Return the corners with these indices, or under this mask."""
        return Corners(self.cells[chosen], self.places[chosen], self.nodes[chosen])

    def points(self, fine: FineMesh, share: float | Array = INSIDE) -> Array:
        """Return the points `(dim, corners)` at that share of the way to their cells' centres."""
        x = fine.mesh.p.take(self.nodes, axis=1)
        return x + share * (fine.centres.take(self.cells, axis=1) - x) if np.any(share) else x

    def integrals(self, fine: FineMesh, weight: Array | None = None) -> Array:
        """Return ∫ weight · φᵢ over each corner's cell, for a weight `(1, cells, points)`."""
        mesh, (cells, position) = fine.mesh, np.unique(self.cells, return_inverse=True)
        shares = np.empty((len(cells), len(mesh.t)))
        for at in _batches(len(cells)):
            dx = fine.shared.geometry(mesh.elem, GAUSS, mesh.p, mesh.t[:, cells[at]]).dx
            if weight is not None:
                dx = dx * (weight[0, cells[at]] if weight.shape[1] > 1 else weight[0])
            shares[at] = dx @ rule(mesh.elem).values.T
        return shares[position, self.places]

    def shares(self, fine: FineMesh, weight: Array | None = None) -> Array:
        """Return `integrals`, scaled to add up to 1 at each node."""
        integrals = self.integrals(fine, weight)
        return integrals / np.bincount(self.nodes, integrals)[self.nodes]


# From some corners and a share of the way to the centres, to the values `(k, corners)` there.
OneSided = Callable[[Corners, float], Array]


def disagreeing_nodes(fine: FineMesh, at_corners: Array) -> Array:
    """Return whether values `(cells, corners)` differ among the cells around each node."""
    nodes, any_one = fine.mesh.t.T, _any_at_nodes(fine, at_corners)
    differs = np.zeros(fine.node_count, dtype=bool)
    differs[nodes[_differ(at_corners, any_one[nodes])]] = True
    return differs


def mean_at_nodes(fine: FineMesh, at_corners: Array, weight: Array | None = None) -> Array:
    """Return the mean at each node of values `(cells, corners)`, weighted by ∫ weight · φᵢ."""
    if means_are_unweighted():
        nodes = fine.mesh.t.T.ravel()
        return np.bincount(nodes, at_corners.ravel()) / np.bincount(nodes)
    means = _any_at_nodes(fine, at_corners)
    corners = Corners.at(fine, disagreeing_nodes(fine, at_corners))
    excess = at_corners[corners.cells, corners.places] - means[corners.nodes]
    return means + np.bincount(corners.nodes, corners.shares(fine, weight) * excess, len(means))


def has_jump(read: OneSided, corners: Corners, at_nodes: Array) -> Array:
    """Return whether a function's limit from each corner's cell differs from `at_nodes`.

    At half the distance from the node, a smooth function differs half as much, and a jump as much.
    """
    near, nearer = read(corners, INSIDE), read(corners, INSIDE / 2)
    persists = np.abs(near - nearer) < np.abs(near - at_nodes) / 4
    return np.asarray((persists & _differ(near, at_nodes)).any(axis=0))


def jumping_nodes(fine: FineMesh, read: OneSided) -> Array:
    """Return whether a function of x jumps at each node.

    Each facet of a cell holds one of two opposite corners, so only those are read in all cells.
    """
    places = fine.mesh.elem.doflocs
    opposite = np.array([0, np.abs(places - places[0]).sum(axis=1).argmax()])
    jumps = np.zeros(fine.node_count, dtype=bool)
    for at in _batches(fine.cell_count):
        cells = np.arange(*at.indices(fine.cell_count))
        pairs = Corners.of(fine, cells, opposite)
        ends, near = (read(pairs, share).reshape(-1, 2, len(cells)) for share in (0.0, INSIDE))
        # A smooth function changes by about INSIDE times the difference between the two corners.
        is_steep = np.abs(near - ends) > 10 * INSIDE * np.abs(ends[:, :1] - ends[:, 1:])
        if (suspects := (is_steep & _differ(near, ends)).any(axis=(0, 1))).any():
            corners = Corners.of(fine, cells[suspects])
            jumps[corners.nodes[has_jump(read, corners, read(corners, 0.0))]] = True
    return jumps


@contextmanager
def unweighted_means() -> Iterator[None]:
    """Give a node the plain mean of its cells, as earlier releases did in their checkpoints."""
    token = _is_unweighted.set(True)
    try:
        yield
    finally:
        _is_unweighted.reset(token)


def means_are_unweighted() -> bool:
    """Return whether this thread is within `unweighted_means`."""
    return _is_unweighted.get()


def _any_at_nodes(fine: FineMesh, at_corners: Array) -> Array:
    values = np.empty(fine.node_count)
    values[fine.mesh.t.T] = at_corners
    return values


def _differ(first: Array, second: Array) -> Array:
    return np.abs(first - second) > _ROUNDING * np.abs(first)


def _batches(count: int) -> Iterator[slice]:
    return (slice(start, start + _CELLS_AT_ONCE) for start in range(0, count, _CELLS_AT_ONCE))
