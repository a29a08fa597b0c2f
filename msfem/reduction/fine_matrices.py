"""One species' matrices on the whole fine mesh, which only the check of a run needs."""

import threading
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Solve, Sparse, sum_blocks
from msfem.fem.terms import EdgeConvection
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
        """Return a rough solver of a multiple of M + γA at t = 0; it omits Galerkin convection.

        What it returns is periodic, and zero at Dirichlet nodes. All shifts of a run share
        the levels of one multigrid.
        """
        with self._lock:
            cycles = self._cycles(LONGEST_SHIFT * t_end)
        return cycles(shift)

    @lazy
    def unit_mass(self) -> Cellwise:
        """M_h = ∫ u v."""
        return Cellwise(self.grid, lambda cell: cell.region.unit_mass)

    @lazy
    def mass(self) -> Cellwise:
        """M; it is `unit_mass` itself if the capacity is 1."""
        plain = np.all(self.grid.equation.capacity == 1)
        return self.unit_mass if plain else Cellwise(self.grid, CoarseCell.mass)

    def interior(self, t: float) -> Cellwise:
        """Return the cell terms of A at time t, with a diagonal such that rows add up to zero."""
        equation = self.grid.equation
        if not (t and equation.transport_varies):
            return Cellwise(self.grid, CoarseCell.interior)
        terms = equation.cell_terms(*equation.coefficients_at(t))

        def matrix(cell: CoarseCell) -> Sparse:
            return cell.region.assemble_differences([term.cut(cell.region) for term in terms])

        return Cellwise(self.grid, matrix)

    def boundary(self, t: float) -> Sparse:
        """Return A − `interior(t)`: the boundary terms, and the row sums of the cell terms."""
        equation = self.grid.equation
        matrix = equation.fine.region().assemble(equation.boundary_terms(t))
        if equation.has_form:  # the rows of all other cell terms add up to zero
            matrix += sparse.diags_array(self._row_sums)
        if equation.boundary.periodic.any():
            return sum_blocks([matrix], [self._master], self._size)
        return matrix

    @lazy
    def first_interior(self) -> Cellwise:
        """`interior` at t = 0."""
        return self.interior(0.0)

    @lazy
    def diagonals(self) -> tuple[Array, Array]:
        """The diagonals of M and of A at t = 0."""
        return self.mass.diagonal(), self.first_interior.diagonal() + self.boundary(0.0).diagonal()

    @lazy
    def _row_sums(self) -> Array:
        shares = [cell.region.row_sums(cell.cell_terms) for cell in self.grid.cells]
        return self.grid.partition.gather(shares)


class LinearPart(FineMatrices):
    """The matrices of an equation without its laws, and the multigrid of the laws' scales.

    Args:
        of_scales: The matrices with the scale as the diffusion.
        typical: A typical value of the law.
    """

    def __init__(self, grid: CoarseGrid, of_scales: FineMatrices, typical: float) -> None:
        super().__init__(grid)
        self._of_scales, self._typical = of_scales, typical

    def cycle(self, shift: float, t_end: float) -> Solve:
        return self._of_scales.cycle(self._typical * shift, self._typical * t_end)

    @lazy
    def diagonals(self) -> tuple[Array, Array]:
        """The diagonals of the matrices that `cycle` is for."""
        mass, stiffness = self._of_scales.diagonals
        return mass, self._typical * stiffness


def _cycles(grid: CoarseGrid, shift: float) -> Callable[[float], Solve]:
    """Return a function from any γ to a cycle for M + γA, with the levels of γ = `shift`."""
    fine, walls, cells = grid.equation.fine, grid.equation.boundary, grid.cells
    size, idle = fine.node_count, np.flatnonzero(~walls.is_unknown)
    # Dirichlet nodes go to a last row and column, which are cut off. They and periodic images keep
    # a place of their own, coupled to none, so that no load needs to be renumbered.
    number = np.where(walls.is_unknown[walls.master], walls.master, size)

    def block(k: int) -> Sparse:
        cell, matrix = cells[k], cells[k].preconditioning_matrix(shift)
        if cell.links is None:
            return matrix
        return matrix + EdgeConvection(shift * cell.links).matrix(cell.region)

    blocks = [*in_threads(block, len(cells), size), sparse.eye_array(len(idle), format="csr")]
    matrix = sum_blocks(blocks, [*(number[cell.region.nodes] for cell in cells), idle], size + 1)
    del blocks
    matrix.resize((size, size))
    # With lumped masses and fitted convection the matrix is exact, which repays slower coarsening.
    lean = not fine.scheme.keeps_bounds
    multigrid = Multigrid(matrix, convects=cells[0].links is not None, lean=lean)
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
