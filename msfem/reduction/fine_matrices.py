"""One species' matrices on the whole fine mesh, which only the check of a run needs."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Solve, Sparse, sum_blocks
from msfem.lazy import lazy
from msfem.linalg.multigrid import Multigrid
from msfem.multiscale.cell import CoarseCell
from msfem.multiscale.grid import CoarseGrid
from msfem.reduction.cellwise import Cellwise
from msfem.threads import in_background, in_threads

LONGEST_SHIFT = 1 / 8  # of a run; the cycle of this one serves longer ones too


class FineMatrices:
    """Matrices on all fine nodes. A periodic image's load goes to its master.

    They serve every space and all data on their grid, and are made on first use.
    """

    def __init__(self, grid: CoarseGrid) -> None:
        self.grid, equation = grid, grid.equation
        self._master, self._size = equation.boundary.master, equation.fine.node_count
        self._cycles, self._lock = lru_cache(2)(partial(_cycles, grid)), threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[CoarseGrid]]:
        return FineMatrices, (self.grid,)

    def prepare(self, t_end: float) -> None:
        """Start on the multigrid for the check of such a run, if a core is spare."""
        in_background(partial(self.cycle, t_end, t_end), self._size)

    def cycle(self, shift: float, t_end: float) -> Solve:
        """A rough solver of a multiple of M + γA at t = 0, with convection only along links.

        What it returns is periodic, and zero at Dirichlet nodes. All shifts of a run share
        the levels of one multigrid.
        """
        with self._lock:
            cycles = self._cycles(LONGEST_SHIFT * t_end)
        return cycles(shift)

    @lazy
    def unit_mass(self) -> Cellwise:
        """M_h."""
        return Cellwise(self.grid, lambda cell: cell.region.unit_mass)

    @lazy
    def mass(self) -> Cellwise:
        """M; it is `unit_mass` itself if the capacity is 1."""
        plain = np.all(self.grid.equation.capacity == 1)
        return self.unit_mass if plain else Cellwise(self.grid, CoarseCell.mass)

    def interior(self, t: float) -> Cellwise:
        """A at time t without its walls, so that its rows add up to zero."""
        return Cellwise(self.grid, self.grid.interior(t))

    def boundary(self, t: float) -> Sparse:
        """The rest of A: the exchange through Robin walls, and the dilution at wells."""
        equation, matrix = self.grid.equation, sparse.csr_array((self._size,) * 2)
        if (exchange := equation.boundary.exchange(t) if t else equation.exchange).any():
            surface = equation.boundary.surface
            matrix += replace(surface, nodes=self._master[surface.nodes]).mass(exchange, self._size)
        if equation.dilution is not None:
            matrix += sparse.diags_array(np.bincount(self._master, equation.dilution, self._size))
        return matrix

    @lazy
    def first_interior(self) -> Cellwise:
        """`interior` at t = 0."""
        return self.interior(0.0)

    @lazy
    def diagonals(self) -> tuple[Array, Array]:
        """Those of M and A at t = 0."""
        return self.mass.diagonal(), self.first_interior.diagonal() + self.boundary(0.0).diagonal()


def _cycles(grid: CoarseGrid, shift: float) -> Callable[[float], Solve]:
    """From any γ to a cycle for M + γA, with the levels of γ = `shift`."""
    fine, walls, cells = grid.equation.fine, grid.equation.boundary, grid.cells
    size, idle = fine.node_count, np.flatnonzero(~walls.is_unknown)
    # Dirichlet nodes go to a last row and column, which are cut off. They and periodic images keep
    # a place of their own, with no links, so that no load needs to be renumbered.
    number = np.where(walls.is_unknown[walls.master], walls.master, size)

    def block(k: int) -> Sparse:
        cell, matrix = cells[k], cells[k].preconditioning_matrix(shift)
        return (
            matrix
            if cell.links is None
            else matrix + cell.region.stiffness(None, links=shift * cell.links)
        )

    blocks = [*in_threads(block, len(cells), size), sparse.eye_array(len(idle), format="csr")]
    matrix = sum_blocks(blocks, [*(number[cell.region.nodes] for cell in cells), idle], size + 1)
    del blocks
    matrix.resize((size, size))
    multigrid = Multigrid(matrix, convects=cells[0].links is not None, lean=not fine.monotone)
    masses = multigrid.lumped(np.bincount(number, grid.nodal_capacity, size)[:size])

    def cycle_for(shorter: float) -> Solve:
        ratio = max(shift / shorter, 1.0)  # M + γA is (ratio · M + shift · A) / ratio
        cycle = multigrid.plus(ratio - 1, masses) if ratio > 1 else multigrid

        def solve(load: Array) -> Array:
            values = cycle(load[:, None])[:, 0]
            values[idle] = 0.0
            return values[walls.master] if walls.periodic.any() else values

        return solve

    return cycle_for
