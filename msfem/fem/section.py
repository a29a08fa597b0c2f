"""A surface within the domain: its two sides, and the cells along it."""

from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.fem.boundary_conditions import BoundaryConditions
from msfem.fem.corners import Corners
from msfem.fem.mesh import FineMesh
from msfem.fem.pieces import components
from msfem.fem.region import Region
from msfem.fem.surface import Surface

_ROUNDING = 1e-8  # of an area


class Section:
    """Inner facets with an upstream and a downstream side, and a function χ that jumps across them.

    χ is the sum of the hats of the surface's nodes, on the upstream cells alone. It leaves out
    Dirichlet nodes and those that the surface does not cut in two, as on its own border.

    Args:
        facets: The inner facets, ascending.
        upstream: For each, the row of `mesh.f2t` that has its upstream cell; None to choose it as
            `_orientation` does.
        outer: The facets of the same part that are on the boundary.

    Attributes:
        signs: 1 for a facet whose first cell is upstream, and else −1.
        is_cut: Whether χ jumps by 1 at each node of the mesh.
        corners: Those at the surface's nodes.
        strip: The cells that have such a corner. Each has nodes of its own, so that a function on
            the strip may jump between cells.
        chi: χ at the nodes of the strip.
        upstream_shares: ∫ χ φᵢ / ∫ φᵢ, lumped, for each node of the mesh.
    """

    def __init__(
        self,
        fine: FineMesh,
        walls: BoundaryConditions,
        facets: Array,
        upstream: Array | None,
        outer: Array,
    ) -> None:
        mesh, self.facets, self._fine = fine.mesh, facets, fine
        nodes, is_on = mesh.facets[:, facets], np.zeros(fine.node_count, dtype=bool)
        is_on[nodes] = True
        self.corners = corners = Corners.at(fine, is_on)
        cells = np.unique(corners.cells)
        own = mesh.t[:, cells].ravel()
        connectivity = np.arange(len(own), dtype=np.int32).reshape(-1, len(cells))
        common = fine.scheme.quadrature, fine.shared
        self.strip = Region(mesh.elem, cells, own, mesh.p[:, own], connectivity, *common)

        fan = self._fans(is_on)
        sides = np.array([fan[self.place(mesh.f2t[side, facets], nodes)] for side in (0, 1)])
        is_cut = is_on & (
            np.bincount(own[np.unique(fan, return_index=True)[1]], None, len(is_on)) == 2
        )
        is_cut[nodes[sides[0] == sides[1]]] = False
        if upstream is None:
            upstream = _orientation(mesh, facets, sides, is_cut[nodes], outer)
        self.signs = 1 - 2 * upstream
        before, behind = np.where(upstream == 0, sides, sides[::-1])
        is_cut[nodes[np.isin(before, behind)]] = False  # its facets disagree on the direction
        is_cut[walls.fixed] = False
        self.is_cut = np.bincount(walls.master, ~is_cut)[walls.master] == 0
        self.chi = 1.0 * (np.isin(fan, before) & self.is_cut[own])
        volumes = self.strip.load(np.ones((1, 1, 1)))
        self.upstream_shares = self.gather(self.chi * volumes) / np.where(
            is_on, self.gather(volumes), 1.0
        )

    def place(self, cells: Array, nodes: Array) -> Array:
        """Return the number in the strip of nodes `(k, n)` of n of its cells."""
        corner = (self._fine.mesh.t[:, None, cells] == nodes).argmax(axis=0)
        return corner * len(self.strip.cells) + np.searchsorted(self.strip.cells, cells)

    def gather(self, values: Array) -> Array:
        """Return the sums at the nodes of the mesh of values at the nodes of the strip."""
        return np.bincount(self.strip.nodes, values, self._fine.node_count)

    def on_facets(self, cells: Array, nodes: Array) -> Array:
        """Return χ at the nodes `(corners, facets)` of any facets, as seen from their `cells`."""
        values, near = np.zeros(nodes.shape), np.isin(cells, self.strip.cells)
        values[:, near] = self.chi[self.place(cells[near], nodes[:, near])]
        return values

    def _fans(self, is_on: Array) -> Array:
        """Return a number for each node of the strip, the same for those that other facets join."""
        mesh = self._fine.mesh
        joins = is_on[mesh.facets] & (mesh.f2t[1] >= 0)
        joins[:, self.facets] = False
        row, facets = np.nonzero(joins)
        nodes = mesh.facets[row, facets][None]
        first, second = (self.place(cells, nodes)[0] for cells in mesh.f2t[:, facets])
        return components(first, second, len(self.strip.nodes))


def _orientation(mesh: Any, facets: Array, sides: Array, is_cut: Array, outer: Array) -> Array:
    """Return each facet's upstream side, such that every connected sheet has one direction.

    That is outwards if the sheet is closed, alone or with the `outer` facets. Otherwise it is along
    the axis that is nearest to the sheet's mean normal.

    Args:
        sides: The fans of cells on either side of each facet's nodes, `(2, corners, facets)`.
        is_cut: Whether each of those nodes has just two fans, `(corners, facets)`.
    """
    faces = np.broadcast_to(np.arange(2 * len(facets)).reshape(2, 1, -1), sides.shape)
    fans = 2 * len(facets) + sides
    labels = components(faces[:, is_cut].ravel(), fans[:, is_cut].ravel(), fans.max() + 1)
    labels = labels[: 2 * len(facets)].reshape(2, -1)
    upstream, sheet = labels.argmin(axis=0), labels.min(axis=0)

    surface, walls = Surface.of(mesh, facets), Surface.of(mesh, outer)
    normals = surface.normals(mesh) * surface.ds * (1 - 2 * upstream)[:, None]
    mean = np.array([np.bincount(sheet, axis.sum(axis=1)) for axis in normals])
    rounding = _ROUNDING * np.bincount(sheet, surface.ds.sum(axis=1))
    nearest = (np.abs(mean) >= np.abs(mean).max(axis=0) - rounding).argmax(axis=0)
    along_axis = mean[nearest, np.arange(len(nearest))]
    centred = surface.x - surface.x.mean(axis=(1, 2), keepdims=True)
    volume = np.bincount(sheet, (centred * normals).sum(axis=(0, 2)))
    opening = (walls.normals(mesh) * walls.ds).sum(axis=(1, 2))
    closes = np.abs(np.abs(mean) - np.abs(opening)[:, None]).max(axis=0) <= rounding
    sense = np.select(
        [np.abs(along_axis) <= rounding, closes], [volume, -opening @ mean], along_axis
    )
    return np.where(sense[sheet] < 0, 1 - upstream, upstream)
