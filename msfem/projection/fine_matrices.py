"""One species' matrices on the whole fine mesh, which only the check of a run needs."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Solve, Sparse, added
from msfem.fine.links import has_links, link_stiffness
from msfem.fine.region import Region
from msfem.lazy import lazy
from msfem.local_solvers.amg import multigrid_cycle
from msfem.patches.cell import CoarseCell
from msfem.patches.grid import CoarseGrid
from msfem.patches.workers import in_threads


class FineMatrices:
    """Matrices from values at all fine nodes to loads. A periodic image adds its row to its twin's.

    They share one pattern, in which the entries of neighbouring coarse cells are not added up.

    Attributes:
        multigrid: From γ to a rough solver of M + γA at t = 0, without convection. What it
            returns is periodic, and zero at Dirichlet nodes.
    """

    def __init__(self, grid: CoarseGrid) -> None:
        self._grid, equation = grid, grid.equation
        twin, self._size = equation.walls.twin, equation.fine.node_count
        self._to_twins = sparse.csr_array(sparse.eye_array(self._size, format="csr")[twin].T)
        self._order, *self._structure = _pattern(grid.partition.regions, twin)
        self.unit_mass = self._assemble(lambda cell: cell.region.unit_mass)
        self.mass = (
            self.unit_mass if np.all(equation.capacity == 1) else self._assemble(CoarseCell.mass)
        )
        free = twin == np.arange(self._size)
        free[equation.walls.fixed] = False
        spread = sparse.csr_array(self._to_twins[free].T)
        self.multigrid = lru_cache(3)(partial(_multigrid, *self._stand_ins(), free, spread))

    def interior(self, t: float) -> Sparse:
        """A at time t without its walls, so that its rows add up to zero."""
        equation = self._grid.equation
        velocity = (
            equation.velocity_at(t) if t and equation.velocity is not None else equation.velocity
        )

        def of(cell: CoarseCell) -> Sparse:
            own = None if velocity is None else cell.region.cut(velocity)
            return cell.region.stiffness(cell.diffusion, own)

        return self._assemble(of)

    def walls(self, t: float) -> Sparse:
        """The rest of A: the exchange through Robin walls."""
        equation = self._grid.equation
        exchange = equation.walls.exchange(t) if t else equation.exchange
        return self._to_twins @ equation.walls.surface.mass(exchange, self._size)

    def source(self, t: float) -> Array:
        """∫ source φᵢ."""
        equation = self._grid.equation
        if not (source := equation.source_at(t) if t else equation.source).any():
            return np.zeros(self._size)
        shares = [region.load(region.cut(source)) for region in self._grid.partition.regions]
        return self._to_twins @ self._grid.partition.gather(shares)

    def inflow(self, t: float, level: float) -> Array:
        """∮ flux φᵢ, for u − level."""
        walls = self._grid.equation.walls
        loads = walls.surface.loads(walls.flux(t, level)[..., None], self._size)
        return self._to_twins @ loads[:, 0]

    @lazy
    def first_interior(self) -> Sparse:
        """`interior` at t = 0."""
        return self.interior(0.0)

    @lazy
    def first_source(self) -> Array:
        """`source` at t = 0."""
        return self.source(0.0)

    def _stand_ins(self) -> tuple[Sparse, Sparse]:
        """Matrices close to M and to A without convection, on which multigrid works well."""
        equation = self._grid.equation
        if has_links(equation.fine):
            mass = sparse.diags_array(self.mass @ np.ones(self._size), format="csr")
            diffusion = self._to_twins @ link_stiffness(equation.fine, equation.diffusion)
        else:
            mass, diffusion = (
                self.mass,
                self._assemble(lambda cell: cell.region.stiffness(cell.diffusion)),
            )
        return mass, added(diffusion, self.walls(0.0))

    def _assemble(self, matrix: Callable[[CoarseCell], Sparse]) -> Sparse:
        cells = self._grid.cells
        entries = in_threads(lambda number: matrix(cells[number]).data, len(cells), self._size)
        data, structure = np.concatenate(entries)[self._order], map(np.copy, self._structure)
        return sparse.csr_array((data, *structure), (self._size, self._size))


def _pattern(regions: Sequence[Region], twin: Array) -> tuple[Array, Array, Array]:
    """The entries of all regions' matrices in the order of their rows, and their CSR structure."""
    rows = twin[np.concatenate([region.nodes for region in regions])]
    counts = np.concatenate([np.diff(region.unit_mass.indptr) for region in regions])
    columns = np.concatenate(
        [each.nodes.astype(np.int32)[each.unit_mass.indices] for each in regions]
    )
    by_row = np.argsort(rows, kind="stable")
    moved = np.cumsum(counts)[by_row] - np.cumsum(counts[by_row])
    order = np.arange(len(columns)) + np.repeat(moved, counts[by_row])
    starts = np.cumsum(np.bincount(rows + 1, counts, len(twin) + 1))
    return order, columns[order], starts.astype(np.int32)


def _multigrid(mass: Sparse, stiffness: Sparse, free: Array, spread: Sparse, shift: float) -> Solve:
    if not free.any():
        return np.zeros_like
    matrix = added(mass, stiffness, shift)[free] @ spread
    matrix.sort_indices()
    unit = matrix.diagonal().min()  # pyamg holds absolute thresholds
    structure = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    scaled = sparse.csr_array((matrix.data / unit, *structure), matrix.shape)
    cycle = multigrid_cycle(scaled, thorough=True, interpolation="direct")
    return lambda load: spread @ (cycle @ (load[free] / unit))
