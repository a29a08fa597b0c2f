"""Initial values at the nodes, with the stored amount of the data."""

from collections.abc import Mapping

import numpy as np

from msfem.arrays import Array
from msfem.fem.corners import (
    INSIDE,
    Corners,
    disagreeing_nodes,
    has_jump,
    mean_at_nodes,
    means_are_unweighted,
)
from msfem.fem.lookup import PointsInCells
from msfem.fem.mesh import FineMesh, call
from msfem.problem.coefficients import Coefficient, FrozenDict


def initial_at_nodes(fine: FineMesh, value: Coefficient, name: str, capacity: Array) -> Array:
    """Return the nodal values of frozen initial data.

    Where the cells around a node disagree, it takes their mean weighted by capacity and volume.
    So ∫ capacity · u is that of the data.
    """
    if callable(value):
        return _of_function(fine, value, name, capacity)
    if (values := at_corners(fine, value, name)) is None:
        return np.broadcast_to(value, fine.node_count)
    return mean_at_nodes(fine, values, capacity)


def at_corners(fine: FineMesh, value: Coefficient, name: str) -> Array | None:
    """Return initial data as each cell sees them, `(cells, corners)`; None if they are nodal."""
    if callable(value) or not (isinstance(value, Mapping) or _is_by_cell(fine, value)):
        return None
    nodes, values = fine.mesh.t.T, np.zeros(fine.mesh.t.T.shape)
    if not isinstance(value, Mapping):
        x = None if fine.is_raster(value) else fine.mesh.p[:, nodes]
        values[:] = fine.evaluate(value, name, x=x)[0]
        return values
    for part, entry in value.items():
        cells = FrozenDict(fine.mesh.subdomains)[part]
        if isinstance(entry, np.ndarray) and not _is_by_cell(fine, entry):
            values[cells] = entry[nodes[cells]]
        else:
            x = fine.mesh.p[:, nodes[cells]]
            values[cells] = fine.evaluate(entry, name, cells=cells, x=x)[0]
    return values


def _is_by_cell(fine: FineMesh, value: Coefficient) -> bool:
    """Return whether a number or an array is a raster, or given at quadrature points."""
    return np.shape(value) not in [(), (fine.node_count,)]


def _of_function(fine: FineMesh, function: Coefficient, name: str, capacity: Array) -> Array:
    """Return a function's nodal values; a mean where it jumps together with the capacity."""
    values = np.broadcast_to(call(function, name, fine.mesh.p.copy(), 0.0)[0], fine.node_count)
    if capacity.shape[1] == 1 or means_are_unweighted():
        return values

    def read(corners: Corners, share: float) -> Array:
        points = PointsInCells(fine, corners.points(fine, share), corners)
        with points.announced():
            return call(function, name, points.x.copy(), 0.0)

    by_cell = np.broadcast_to(capacity[0].mean(axis=1, keepdims=True), fine.mesh.t.T.shape)
    corners = Corners.at(fine, disagreeing_nodes(fine, by_cell))
    if not len(corners.nodes):
        return values
    jumps = np.zeros(fine.node_count, dtype=bool)
    jumps[corners.nodes[has_jump(read, corners, values[corners.nodes])]] = True
    if not jumps.any():
        return values
    corners = corners.take(jumps[corners.nodes])
    shares = corners.shares(fine, capacity) * read(corners, INSIDE)[0]
    return np.where(jumps, np.bincount(corners.nodes, shares, len(values)), values)
