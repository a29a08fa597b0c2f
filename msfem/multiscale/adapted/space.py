"""The space whose edge functions are adapted to the medium."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from msfem.arguments import positive_number
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fem.equation import Equation
from msfem.fem.mesh import FineMesh
from msfem.fem.tensors import diagonal
from msfem.linalg.multifrontal import Multifrontal
from msfem.linalg.solver import LocalSolver
from msfem.multiscale.adapted.blocks import cell_block, renumbered
from msfem.multiscale.adapted.entities import InterfaceEntities
from msfem.multiscale.adapted.interior import Interior
from msfem.multiscale.adapted.islands import with_islands
from msfem.multiscale.adapted.range_finder import ByCell, RangeFinder
from msfem.multiscale.adapted.samples import Samples
from msfem.multiscale.adapted.skeleton import EntityFunctions, Skeleton
from msfem.multiscale.basis import Basis, Block
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.snapshots import L2_SHARE, Snapshots, shift_of
from msfem.multiscale.space import Cells, CoarseSpace, Fields
from msfem.multiscale.workers import Workers

_TOLERANCE = 3e-3
_SMALLEST_TOLERANCE = 1e-8  # a Gram matrix resolves no less
_SAMPLES = {
    1: 10,
    2: 19,
    3: 30,
}  # random ones at the default tolerance; more than a cell has functions
_MORE_SAMPLES = 1.8  # per tenth of the tolerance; a cell has no more bubbles than there are samples
_WIDEST_CELL = {1: np.inf, 2: 96, 3: 12}  # in fine cells; the work per node grows with it
_CROSSINGS = 2.5  # a time scale that is too long harms less than one that is too short
_NEAR = 2.0  # a ratio of time scales that hardly changes the error
_MOST_CONTRAST = 300  # beyond, a channel or a barrier acts as a perfect one and sets no time scale
_MOST_REUSED = 1_500_000  # nodes, whose local snapshots take up to 1 GB


class _Build(NamedTuple):
    """What a round of enrichment takes over from the build before it."""

    snapshots: Sequence[ByCell] = ()  # of the range finder, by domain
    functions: Mapping[int, EntityFunctions] = {}
    blocks: Mapping[int, Block] = {}


class AdaptedSpace(CoarseSpace, name="adapted"):
    """A space whose functions on each vertex, edge and face are computed from the medium.

    A randomised range finder samples local solutions of L = A + σM. Their leading singular vectors
    on each of these entities are extended L-harmonically into the coarse cells, and each cell adds
    the bubbles that the samples need. The samples are seeded, so one input gives one result.

    Args:
        cells: The number of coarse cells per axis, or one number for all axes; None chooses.
        tolerance: The share of the samples that may be dropped, in the norm of L.
        time_scale: About the length of the runs, 3/σ. None takes the time that diffusion needs
            to cross one or two of the default coarse cells.
        local_solver: A `LocalSolver` or its name, which then gets every local problem. None is the
            multifrontal LU, with block multigrid for the large oversampling domains of 3D.

    Examples:
        >>> problem = msfem.Problem(msfem.box((32, 32)), [msfem.Species("u", source=1.0)])
        >>> solution = msfem.solve(problem, 0.1, 4, space=msfem.AdaptedSpace(cells=4))
        >>> solution.dofs < 200
        True
    """

    takes_zero_diffusion = True

    def __init__(
        self,
        cells: Cells = None,
        tolerance: float = _TOLERANCE,
        *,
        time_scale: float | None = None,
        local_solver: LocalSolver | str | None = None,
    ) -> None:
        super().__init__(cells)
        self.tolerance = positive_number(tolerance, "tolerance")
        if not _SMALLEST_TOLERANCE <= self.tolerance < 1:
            raise InputError(f"tolerance is relative, from 1e-8 to below 1; not {tolerance!r}")
        self.time_scale = None if time_scale is None else positive_number(time_scale, "time_scale")
        self.local_solver = None if local_solver is None else LocalSolver.create(local_solver)
        self._snapshots = Snapshots()

    def enriched(self) -> "AdaptedSpace":
        richer = copy.copy(self)
        richer.tolerance = max(self.tolerance / 10, _SMALLEST_TOLERANCE)
        return richer

    def with_snapshots(self, fields: Fields, time_scale: float, tolerance: float) -> "AdaptedSpace":
        """Return a space whose samples include these fields; see `CoarseSpace.with_snapshots`."""
        other = copy.copy(self)
        other.time_scale = positive_number(time_scale, "time_scale")
        other._snapshots = self._snapshots.plus(fields, tolerance)
        return other

    @property
    def has_snapshots(self) -> bool:
        return bool(self._snapshots)

    def cell_counts(self, fine: FineMesh) -> tuple[int, ...]:
        counts = super().cell_counts(fine)
        if self.cells is not None:
            return counts
        fewest = np.ceil(fine.cells_across / _WIDEST_CELL[fine.dim] - 0.01)
        return tuple(np.maximum(counts, fewest).astype(int).tolist())

    def build(self, grid: CoarseGrid, workers: Workers) -> Basis:
        entities, shift = InterfaceEntities(grid.cells), shift_of(self._time_scale(grid.equation))
        solver = self.local_solver or Multifrontal()
        interiors = [Interior(cell, shift, solver) for cell in grid.cells]
        given = self._weighted_snapshots(grid, shift)
        on_interfaces = [own.at(each.interface) for own, each in zip(given, interiors, strict=True)]
        finder = self._range_finder(grid)
        earlier = _earlier(workers, grid, (finder, shift))
        skeleton = Skeleton(
            entities, on_interfaces, self.tolerance, workers.local, earlier.functions
        )
        extend, blocks = partial(cell_block, tolerance=self.tolerance), dict[int, Block]()
        found = list[ByCell]()
        # A cell is finished as soon as its neighbours have samples, so that its factors can go.
        with closing(finder.by_domain(grid, entities, interiors, workers)) as sampled:
            for snapshots in earlier.snapshots or sampled:
                found.append(snapshots)
                complete = skeleton.grow(snapshots)
                old = [None if skeleton.has_changed(k) else earlier.blocks[k] for k in complete]
                made = workers.map(
                    extend,
                    [interiors[cell] for cell in complete],
                    [skeleton.on_interface(cell) for cell in complete],
                    [skeleton.snapshots[cell].bubbles for cell in complete],
                    [given[cell].values for cell in complete],
                    old,
                    label=None,
                )
                blocks |= {
                    k: new or earlier.blocks[k] for k, new in zip(complete, made, strict=True)
                }
        if grid.equation.fine.node_count <= _MOST_REUSED:
            workers.memo[grid] = (finder, shift), _Build(found, skeleton.functions, blocks)
        modes = grid.equation.dirichlet_modes.shape[1]
        error = L2_SHARE * min(self.tolerance, self._snapshots.tolerance)
        return with_islands(Basis(*renumbered(blocks, skeleton.numbers(), modes), error), grid)

    def _range_finder(self, grid: CoarseGrid) -> RangeFinder:
        digits = max(0.0, np.log10(_TOLERANCE / self.tolerance))
        count = round(_SAMPLES[grid.equation.fine.dim] * _MORE_SAMPLES**digits)
        # One step leaves the noise too rough for few functions. Each further one adds a time scale.
        depth = 2 + min(round(digits), 2)
        return RangeFinder(count, depth, self.tolerance, iterates=self.local_solver is None)

    def _time_scale(self, equation: Equation) -> float:
        """Return 3/σ. Enrichment keeps the default if that is near, and so reuses its samples."""
        if self.time_scale and not self.has_snapshots:
            return self.time_scale
        default = default_time_scale(equation)
        own = self.time_scale or default
        return default if 1 / _NEAR < own / default < _NEAR else own

    def _weighted_snapshots(self, grid: CoarseGrid, shift: float) -> list[Samples]:
        """Return the snapshots on each cell, weighted so that `tolerance` is their threshold."""
        fields, amplitudes = self._snapshots.on(grid, shift)
        return [
            Samples(self.tolerance * fields[:, cell.nodes.master].T, self.tolerance * amplitudes)
            for cell in grid.cells
        ]


def _earlier(workers: Workers, grid: CoarseGrid, key: tuple[RangeFinder, float]) -> _Build:
    """Return the latest build by these workers on the grid, if it had this range finder and σ."""
    known, build = workers.memo.pop(grid, (None, None))
    return build if known == key else _Build()


def default_time_scale(equation: Equation) -> float:
    """Return the `time_scale` of a space that is given none."""
    return _CROSSINGS * crossing_time(equation)


def is_shorter(time: float, equation: Equation) -> bool:
    """Return whether a time is so far below the default `time_scale` that it should be that."""
    return _NEAR * time <= default_time_scale(equation)


def crossing_time(equation: Equation) -> float:
    """Return H² capacity / κ for the default coarse cells, along the second fastest axis.

    Along the fastest axis of a stretched cell, u is soon flat, and nothing is left to resolve.
    """
    fine = equation.fine
    widths = (fine.upper - fine.lower) / AdaptedSpace().cell_counts(fine)
    rates = np.array([_typical(each) for each in diagonal(equation.diffusion)])
    with np.errstate(divide="ignore"):
        times = np.sort(widths**2 * _typical(equation.capacity[0]) / rates)[:2]
    return float(max(times[np.isfinite(times)], default=1.0))  # any serves an immobile species


def _typical(component: Array) -> float:
    """Return the geometric mean of a coefficient's positive values, clipped about their median."""
    logs = np.log(component[component[:, 0] > 0, 0])
    if not len(logs):
        return 0.0
    median, reach = np.median(logs), np.log(_MOST_CONTRAST)
    return float(np.exp(np.clip(logs, median - reach, median + reach).mean()))
