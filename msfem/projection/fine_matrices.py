"""One species' matrices on the whole fine mesh, which only the check of a run needs."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Solve, Sparse, added
from msfem.fine.region import Region
from msfem.integrators.rounding import by_differences
from msfem.lazy import lazy
from msfem.local_solvers.amg import multigrid_cycle
from msfem.patches.cell import CoarseCell
from msfem.patches.grid import CoarseGrid
from msfem.patches.workers import in_threads


class FineMatrices:
    """Matrices from values at all fine nodes to loads. A periodic image adds its row to its twin's.

    Attributes:
        diffusion: A without convection and walls.
        multigrid: From γ to a rough solver of M + γA at t = 0, without convection. What it
            returns is periodic, and zero at Dirichlet nodes.
    """

    def __init__(self, grid: CoarseGrid) -> None:
        self._grid, equation = grid, grid.equation
        twin, self._size = equation.walls.twin, equation.fine.node_count
        self._to_twins = sparse.csr_array(sparse.eye_array(self._size, format="csr")[twin].T)
        regions = grid.partition.regions
        self._slots, *self._structure = _pattern(regions, twin)
        self.unit_mass = self._assemble(lambda cell: cell.region.unit_mass)
        if equation.capacity.size == 1:
            self.mass = self.unit_mass * equation.capacity.item()
        else:
            self.mass = self._assemble(CoarseCell.mass)
        self.diffusion = self._assemble(lambda cell: cell.region.stiffness(cell.diffusion))
        free = twin == np.arange(self._size)
        free[equation.walls.fixed] = False
        spread = sparse.csr_array(self._to_twins[free].T)
        thorough = equation.fine.dim == 2  # in 3D its hierarchy would be several times as large
        matrices = self.mass, self.diffusion, self._exchange(0.0)
        self.multigrid = lru_cache(3)(partial(_multigrid, *matrices, free, spread, thorough))

    def transport(self, t: float) -> Sparse:
        """The rest of A at time t: convection, and exchange through Robin walls."""
        equation, walls = self._grid.equation, self._exchange(t)
        if equation.velocity is None:
            return walls
        velocity = equation.velocity_at(t) if t else equation.velocity
        flow = self._assemble(lambda cell: cell.region.stiffness(None, cell.region.cut(velocity)))
        return added(flow, walls)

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
        return (
            self._to_twins @ walls.surface.loads(walls.flux(t, level)[..., None], self._size)[:, 0]
        )

    @lazy
    def apply_diffusion(self) -> Callable[[Array], Array]:
        """The product with `diffusion`, without its rounding error on constants."""
        return by_differences(self.diffusion, np.zeros(self._size))

    @lazy
    def first_transport(self) -> Sparse:
        """`transport` at t = 0."""
        return self.transport(0.0)

    @lazy
    def first_source(self) -> Array:
        """`source` at t = 0."""
        return self.source(0.0)

    def _exchange(self, t: float) -> Sparse:
        walls = self._grid.equation.walls
        return self._to_twins @ walls.surface.mass(walls.exchange(t), self._size)

    def _assemble(self, matrix: Callable[[CoarseCell], Sparse]) -> Sparse:
        cells = self._grid.cells
        entries = in_threads(lambda number: matrix(cells[number]).data, len(cells), self._size)
        data = np.bincount(self._slots, np.concatenate(entries))
        return sparse.csr_array(
            (data, *(each.copy() for each in self._structure)), (self._size,) * 2
        )


def _pattern(regions: Sequence[Region], twin: Array) -> tuple[Array, Array, Array]:
    """Where each entry of the regions' matrices goes in the whole one, and its CSR structure."""
    patterns, size = [region.unit_mass for region in regions], len(twin)
    pairs = list(zip((region.nodes.astype(np.int32) for region in regions), patterns, strict=True))
    rows = np.concatenate(
        [np.repeat(twin[nodes].astype(np.int32), np.diff(own.indptr)) for nodes, own in pairs]
    )
    columns = np.concatenate([nodes[own.indices] for nodes, own in pairs])
    whole = sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), (size, size))
    numbered = sparse.csr_array((np.arange(whole.nnz), whole.indices, whole.indptr), whole.shape)
    return numbered[rows, columns], whole.indices, whole.indptr


def _multigrid(
    mass: Sparse,
    diffusion: Sparse,
    walls: Sparse,
    free: Array,
    spread: Sparse,
    thorough: bool,
    shift: float,
) -> Solve:
    matrix = added(mass, added(diffusion, walls), shift)[free] @ spread
    if not free.any():
        return np.zeros_like
    matrix.sort_indices()
    unit = matrix.diagonal().min()  # pyamg holds absolute thresholds
    structure = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    cycle = multigrid_cycle(
        sparse.csr_array((matrix.data / unit, *structure), matrix.shape), thorough
    )
    return lambda load: spread @ (cycle @ (load[free] / unit))
