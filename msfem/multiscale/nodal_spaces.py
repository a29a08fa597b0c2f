"""Spaces with one function per coarse node."""

from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array
from msfem.multiscale.basis import Basis, Block
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.space import CoarseSpace
from msfem.multiscale.unity import partitions_of_unity
from msfem.multiscale.workers import Workers


class PolynomialSpace(CoarseSpace, name="polynomial"):
    """Multilinear hats on the coarse grid, which ignore the coefficient.

    Examples:
        >>> problem = msfem.Problem(msfem.box((16, 16)), [msfem.Species("u", source=1.0)])
        >>> msfem.discretize(problem, msfem.PolynomialSpace(cells=4)).dofs
        9
    """

    def build(self, grid: CoarseGrid, workers: Workers) -> Basis:
        return _nodal_basis(grid, [cell.hats(cell.corners) for cell in grid.cells])


class MsFEMSpace(CoarseSpace, name="msfem"):
    """The partition of unity χᵢ alone: the multiscale finite element method (Hou and Wu, 1997).

    Examples:
        >>> problem = msfem.Problem(msfem.box((16, 16)), [msfem.Species("u", source=1.0)])
        >>> msfem.discretize(problem, msfem.MsFEMSpace(cells=4)).dofs
        9
    """

    def build(self, grid: CoarseGrid, workers: Workers) -> Basis:
        return _nodal_basis(grid, partitions_of_unity(grid, workers))


def dirichlet_lift(grid: CoarseGrid, shapes: Sequence[Array]) -> list[Array]:
    """Return a lift of the Dirichlet modes, Σᵢ gᵢ · shapeᵢ, with the exact data at Dirichlet nodes.

    Args:
        grid: The coarse grid.
        shapes: For each cell, a partition of unity of shape `(nodes, corners)`.

    Returns:
        For each cell `(nodes, modes)`. gᵢ is the data at the Dirichlet node nearest to node i.

    Examples:
        >>> class Inspected(msfem.PolynomialSpace):
        ...     def build(self, grid, workers):
        ...         hats = [cell.hats(cell.corners) for cell in grid.cells]
        ...         lift = msfem.dirichlet_lift(grid, hats)
        ...         print(len(lift), lift[0].shape)
        ...         return super().build(grid, workers)
        >>> u = msfem.Species("u", boundary={"left": msfem.Dirichlet(lambda x: x[1])})
        >>> model = msfem.discretize(msfem.Problem(msfem.box((8, 8)), [u]), Inspected(cells=2))
        4 (25, 1)
    """
    data = _nearest_data(grid)[1]
    lifts = [shape @ data[nodes] for shape, nodes in zip(shapes, grid.corner_numbers, strict=True)]
    for lift, cell in zip(lifts, grid.cells, strict=True):
        lift[cell.nodes.fixed] = cell.dirichlet_modes
    return lifts


def _nearest_data(grid: CoarseGrid) -> tuple[Array, Array]:
    """Return each coarse hat's largest value at a Dirichlet node, and the data there."""
    peak = np.zeros(len(grid.neighbourhoods))
    data = np.zeros((len(peak), grid.equation.dirichlet_modes.shape[1]))
    for cell, nodes in zip(grid.cells, grid.corner_numbers, strict=True):
        if cell.nodes.fixed.any():
            hats = cell.hats(cell.corners, cell.nodes.fixed)
            nearer = hats.max(axis=0) > peak[nodes]
            peak[nodes[nearer]] = hats.max(axis=0)[nearer]
            data[nodes[nearer]] = cell.dirichlet_modes[hats.argmax(axis=0)[nearer]]
    return peak, data


def _nodal_basis(grid: CoarseGrid, shapes: list[Array]) -> Basis:
    lifts = dirichlet_lift(grid, shapes)
    active = np.zeros(len(grid.neighbourhoods), dtype=bool)
    for cell, shape, nodes in zip(grid.cells, shapes, grid.corner_numbers, strict=True):
        shape[cell.nodes.fixed] = 0.0
        active[nodes[shape.any(axis=0)]] = True
    active &= _nearest_data(grid)[0] < 1  # a coarse node on a Dirichlet wall is no unknown
    column, size = np.cumsum(active) - 1, int(active.sum())
    blocks = [
        Block.lifted(shape[:, active[nodes]], column[nodes[active[nodes]]], lift, size)
        for shape, nodes, lift in zip(shapes, grid.corner_numbers, lifts, strict=True)
    ]
    return Basis(blocks, size)
