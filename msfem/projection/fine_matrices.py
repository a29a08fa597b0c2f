"""One species' matrices on the whole fine mesh, which only the check of a run needs."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Solve, Sparse, sum_blocks
from msfem.lazy import lazy
from msfem.local_solvers.multigrid import Multigrid
from msfem.patches.cell import CoarseCell
from msfem.patches.grid import CoarseGrid
from msfem.threads import in_threads


class FineMatrices:
    """Matrices from periodic values at all fine nodes to loads, which the images have none of.

    Attributes:
        multigrid: From γ to a rough solver of M + γA at t = 0, without convection. What it
            returns is periodic, and zero at Dirichlet nodes.
    """

    def __init__(self, grid: CoarseGrid) -> None:
        self._grid, equation = grid, grid.equation
        self._twin, self._size = equation.walls.twin, equation.fine.node_count
        free = self._twin == np.arange(self._size)
        free[equation.walls.fixed] = False
        stand_in = partial(_assembled, grid, CoarseCell.stand_in)
        self.multigrid = lru_cache(3)(partial(_multigrid, stand_in, free, self._twin))

    @lazy
    def unit_mass(self) -> Sparse:
        """M_h."""
        return _assembled(self._grid, lambda cell: cell.region.unit_mass)

    @lazy
    def mass(self) -> Sparse:
        """M; it is `unit_mass` itself if the capacity is 1."""
        plain = np.all(self._grid.equation.capacity == 1)
        return self.unit_mass if plain else _assembled(self._grid, CoarseCell.mass)

    def interior(self, t: float) -> Sparse:
        """A at time t without its walls, so that its rows add up to zero."""
        equation = self._grid.equation
        velocity = (
            equation.velocity_at(t) if t and equation.velocity is not None else equation.velocity
        )

        def of(cell: CoarseCell) -> Sparse:
            own = None if velocity is None else cell.region.cut(velocity)
            return cell.region.stiffness(cell.diffusion, own)

        return _assembled(self._grid, of)

    def walls(self, t: float) -> Sparse:
        """The rest of A: the exchange through Robin walls."""
        equation = self._grid.equation
        exchange = equation.walls.exchange(t) if t else equation.exchange
        surface = replace(equation.walls.surface, nodes=self._twin[equation.walls.surface.nodes])
        return (
            surface.mass(exchange, self._size)
            if exchange.any()
            else sparse.csr_array(self.mass.shape)
        )

    def source(self, t: float) -> Array:
        """∫ source φᵢ."""
        equation = self._grid.equation
        if not (source := equation.source_at(t) if t else equation.source).any():
            return np.zeros(self._size)
        shares = [region.load(region.cut(source)) for region in self._grid.partition.regions]
        return np.bincount(self._twin, self._grid.partition.gather(shares), self._size)

    def inflow(self, t: float, level: float) -> Array:
        """∮ flux φᵢ, for u − level."""
        walls = self._grid.equation.walls
        loads = walls.surface.loads(walls.flux(t, level)[..., None], self._size)
        return np.bincount(self._twin, loads[:, 0], self._size)

    @lazy
    def first_interior(self) -> Sparse:
        """`interior` at t = 0."""
        return self.interior(0.0)

    @lazy
    def first_source(self) -> Array:
        """`source` at t = 0."""
        return self.source(0.0)


def _multigrid(
    stand_in: Callable[[float], Sparse], free: Array, twin: Array, shift: float
) -> Solve:
    own = np.flatnonzero(free)
    cycle = Multigrid(stand_in(shift)[own][:, own])

    def solve(load: Array) -> Array:
        x = np.zeros(len(load))
        x[own] = cycle(load[own, None])[:, 0]
        return x[twin]

    return solve


def _assembled(grid: CoarseGrid, matrix: Callable[..., Sparse], *arguments: float) -> Sparse:
    """The sum of a matrix per coarse cell, in which periodic images have no row or column."""
    cells, size = grid.cells, grid.equation.fine.node_count
    blocks = in_threads(lambda number: matrix(cells[number], *arguments), len(cells), size)
    return sum_blocks(blocks, [cell.nodes.twin for cell in cells], size)
