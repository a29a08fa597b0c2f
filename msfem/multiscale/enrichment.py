"""Enrichment of any coarse space by snapshots.

With ‖v‖² = ∫ κ∇v·∇v + σ capacity v², plus the exchange on Robin boundaries:

1. Subtract from each snapshot its best approximation in the space. Call the remainder r.
2. Split r = Σ χᵢ r with the partition of unity (Melenk and Babuška, 1996). Each part is continuous,
   and vanishes outside neighbourhood i and at Dirichlet nodes.
3. In each neighbourhood, add the modes of a proper orthogonal decomposition of the parts χᵢ r whose
   singular values exceed the tolerance (the method of snapshots; Sirovich, 1987).
"""

from functools import partial

import numpy as np
from scipy import sparse

from msfem.arguments import positive_number
from msfem.arrays import Array, Sparse, sum_blocks
from msfem.fem.mesh import FineMesh
from msfem.linalg.hints import hinted
from msfem.linalg.solver import LocalSolver
from msfem.multiscale.basis import Basis, Block
from msfem.multiscale.cell import CoarseCell
from msfem.multiscale.edge.space import EdgeSpace
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.snapshots import L2_SHARE, Snapshots, shift_of
from msfem.multiscale.space import Cells, CoarseSpace, Fields
from msfem.multiscale.unity import partitions_of_unity
from msfem.multiscale.workers import Workers

_RIDGE = 1e-11  # of the diagonal, as a basis may be dependent; the remainder makes up for the bias
_RESOLVED = 1e-7  # the least relative singular value that a Gram matrix shows above its rounding


class EnrichedSpace(CoarseSpace):
    """A space plus local modes of snapshots, as `CoarseSpace.with_snapshots` returns it.

    Attributes:
        space: The original space.
        time_scale: About the length of the runs, 3/σ.
    """

    takes_zero_diffusion = True  # `build` deals with an original space that does not

    def __init__(self, space: CoarseSpace, snapshots: Snapshots, time_scale: float) -> None:
        self.space, self.cells, self._snapshots = space, space.cells, snapshots
        self.time_scale = positive_number(time_scale, "time_scale")

    def with_snapshots(self, fields: Fields, time_scale: float, tolerance: float) -> CoarseSpace:
        return EnrichedSpace(self.space, self._snapshots.plus(fields, tolerance), time_scale)

    @property
    def has_snapshots(self) -> bool:
        return bool(self._snapshots)

    def with_cells(self, cells: Cells) -> "EnrichedSpace":
        return EnrichedSpace(self.space.with_cells(cells), self._snapshots, self.time_scale)

    def enriched(self) -> CoarseSpace:
        # The richer space needs the snapshots too, or it might be the less accurate of the two.
        richer = self.space.enriched() or EdgeSpace(self.cells).enriched()
        return EnrichedSpace(richer, self._snapshots.tightened(10), self.time_scale)

    def coarse_solver(self) -> LocalSolver:
        return self.space.coarse_solver()

    def cell_counts(self, fine: FineMesh) -> tuple[int, ...]:
        return self.space.cell_counts(fine)

    def build(self, grid: CoarseGrid, workers: Workers) -> Basis:
        mobile, shift = grid.with_equation(grid.equation.mobile()), shift_of(self.time_scale)
        basis = self.space.build(grid if self.space.takes_zero_diffusion else mobile, workers)
        fields, amplitudes = self._snapshots.on(grid, shift)
        is_whole_mesh = basis.is_nodal and basis.size == grid.equation.boundary.is_unknown.sum()
        if is_whole_mesh or not len(fields):
            return basis
        rest = _remainders(grid, basis, fields, amplitudes, shift, self.coarse_solver(), workers)
        named = getattr(self.space, "local_solver", None)
        unity = partitions_of_unity(
            mobile, workers, named if isinstance(named, LocalSolver) else None
        )
        error = basis.error and min(basis.error, L2_SHARE * self._snapshots.tolerance)
        return basis.plus(*_local_modes(grid, unity, rest, shift, workers), error)


def _remainders(
    grid: CoarseGrid,
    basis: Basis,
    fields: Array,
    amplitudes: Array,
    shift: float,
    solver: LocalSolver,
    workers: Workers,
) -> list[Array]:
    """Return the fields less their best approximations, as `(nodes, k)` on each cell."""
    local = [fields[:, cell.nodes.master].T for cell in grid.cells]
    project = partial(_projected, shift=shift)
    shares = workers.map(project, grid.cells, basis.blocks, local, label="snapshots")
    grams, loads = zip(*shares, strict=True)
    own, lifts = slice(basis.size), slice(basis.size, None)
    rows = sum_blocks(grams, [block.columns for block in basis.blocks], basis.width(grid))[own]
    load = np.column_stack([basis.collect(each) for each in zip(*loads, strict=True)])
    matrix = rows[:, own] + sparse.diags_array(_RIDGE * rows.diagonal())
    solve = solver.factorize(hinted(matrix, basis.points(grid)))
    coefficients = np.vstack([solve(load - rows[:, lifts] @ amplitudes), amplitudes])
    # On the whole mesh, so that neighbouring cells agree on a small remainder to the last digit.
    rest = fields - [basis.expand(grid, each) for each in coefficients.T]
    rest[:, grid.equation.boundary.fixed] = 0.0
    return [rest[:, cell.nodes.master].T for cell in grid.cells]


def _local_modes(
    grid: CoarseGrid, unity: list[Array], rest: list[Array], shift: float, workers: Workers
) -> tuple[list[Block], int]:
    """Return the modes of all neighbourhoods, numbered from zero, by cell; and their number."""
    # Across a periodic side, one neighbourhood may be at several corners of a cell.
    around = [np.unique(numbers) for numbers in grid.corner_numbers]
    pairs = zip(unity, grid.corner_numbers, around, strict=True)
    weights = [chi @ (numbers[:, None] == distinct) for chi, numbers, distinct in pairs]
    shares = workers.map(partial(_grams, shift=shift), grid.cells, weights, rest, label="snapshots")
    grams = np.zeros((len(grid.neighbourhoods), *shares[0].shape[1:]))
    for numbers, share in zip(around, shares, strict=True):
        grams[numbers] += share
    energies, vectors = np.linalg.eigh(grams)
    kept = energies > np.maximum(1.0, _RESOLVED**2 * energies[:, -1:])
    modes = [v[:, k] / np.sqrt(e[k]) for e, v, k in zip(energies, vectors, kept, strict=True)]
    starts, blocks = np.cumsum([0, *kept.sum(axis=1)]), []
    for numbers, chi, r in zip(around, weights, rest, strict=True):
        values = [chi[:, [slot]] * (r @ modes[i]) for slot, i in enumerate(numbers)]
        columns = [np.arange(starts[i], starts[i + 1]) for i in numbers]
        blocks.append(Block(np.hstack(values), np.concatenate(columns)))
    return blocks, int(starts[-1])


def _inner_product(cell: CoarseCell, shift: float) -> Sparse:
    exchange = sparse.diags_array(np.maximum(cell.leaks(), 0.0), format="csr")
    return cell.region.stiffness(cell.diffusion) + shift * cell.mass() + exchange


def _projected(cell: CoarseCell, block: Block, fields: Array, shift: float) -> tuple[Array, Array]:
    """Return a cell's part of the functions' Gram matrix, and of the loads `(k, columns)`."""
    images = _inner_product(cell, shift) @ block.values
    return block.values.T @ images, fields.T @ images


def _grams(cell: CoarseCell, weights: Array, rest: Array, shift: float) -> Array:
    """Return a cell's part of the Gram matrix of χᵢ r for each χᵢ, `(neighbourhoods, k, k)`."""
    matrix, parts = _inner_product(cell, shift), (chi[:, None] * rest for chi in weights.T)
    return np.array([np.dot(part.T, matrix @ part) for part in parts])
