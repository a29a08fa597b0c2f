"""The space whose edge functions are adapted to the medium."""

import copy
from collections.abc import Mapping
from functools import partial

import numpy as np

from msfem.arguments import positive_number
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fine.equation import Equation
from msfem.fine.mesh import FineMesh
from msfem.fine.tensors import diagonal
from msfem.patches.grid import CoarseGrid
from msfem.patches.workers import Workers
from msfem.spaces.adapted.classes import Classes
from msfem.spaces.adapted.interior import Interior
from msfem.spaces.adapted.islands import with_islands
from msfem.spaces.adapted.samples import Samples
from msfem.spaces.adapted.skeleton import Skeleton
from msfem.spaces.adapted.survey import Survey, tiles
from msfem.spaces.base import Cells, CoarseSpace
from msfem.spaces.basis import Basis, Block

_TOLERANCE = 3e-3
_SMALLEST_TOLERANCE = 1e-8
_SAMPLES = {2: 19, 3: 30}  # at that tolerance
_WIDEST_CELL = {2: 96, 3: 12}  # in fine cells; the work per node grows with it
_MOST_FACTORISED = {2: 1_500_000, 3: 300_000}  # nodes whose factors are kept, in about 2 GB
_CROSSINGS = 2.5  # a time scale that is too long harms less than one that is too short
_ERROR_RATIO = 15  # of the tolerance to the L² error, at the most
_MOST_LESSONS = 32


class AdaptedSpace(CoarseSpace, name="adapted"):
    """The few functions on each vertex, edge and face that local sample solutions call for.

    They are extended into the cells with L = A + σM, and each cell adds the bubbles that the
    samples need. The samples are seeded, so one input gives one result.

    Args:
        cells: The number of coarse cells per axis, or one number for all axes; None chooses.
        tolerance: The share of the samples that may be dropped, in the norm of L.
        time_scale: About the length of the runs, 3/σ. None takes the time that diffusion needs
            to cross one or two of the default coarse cells.
    """

    takes_zero_diffusion = True

    def __init__(
        self, cells: Cells = None, tolerance: float = _TOLERANCE, *, time_scale: float | None = None
    ) -> None:
        super().__init__(cells)
        self.tolerance = positive_number(tolerance, "tolerance")
        if not _SMALLEST_TOLERANCE <= self.tolerance < 1:
            raise InputError(f"tolerance is relative, from 1e-8 to below 1; not {tolerance!r}")
        self.time_scale = None if time_scale is None else positive_number(time_scale, "time_scale")
        self._lessons: dict[str, Array] = {}
        self._finest = 1.0  # the least tolerance of those

    def enriched(self) -> "AdaptedSpace":
        richer = copy.copy(self)
        richer.tolerance = max(self.tolerance / 10, _SMALLEST_TOLERANCE)
        return richer

    def taught(
        self, fields: Mapping[str, Array], time_scale: float, tolerance: float
    ) -> "AdaptedSpace":
        """A space that also holds these fields, to a relative `tolerance`.

        Args:
            fields: By species, nodal values of shape `(k, nodes)`.
        """
        other = copy.copy(self)
        other.time_scale, other._lessons = time_scale, dict(self._lessons)
        other._finest = min(self._finest, tolerance)
        for name, own in fields.items():
            size = np.sqrt(np.mean(own**2, axis=1).max(initial=0.0) * len(own))
            if 0 < size < np.inf:
                earlier = self._lessons.get(name, own[:0])
                lessons = np.vstack([earlier, own / (size * tolerance)])
                other._lessons[name] = lessons[-_MOST_LESSONS:]
        return other

    @property
    def is_taught(self) -> bool:
        """Whether it holds further fields, as it does when `auto` has learnt from a run."""
        return bool(self._lessons)

    def cell_counts(self, fine: FineMesh) -> tuple[int, ...]:
        counts = super().cell_counts(fine)
        if self.cells is not None:
            return counts
        fewest = np.ceil(fine.cells_across / _WIDEST_CELL[fine.dim] - 0.01)
        return tuple(np.maximum(counts, fewest).astype(int).tolist())

    def build(self, grid: CoarseGrid, workers: Workers) -> Basis:
        cells, classes, fine = grid.cells, Classes(grid.cells), grid.equation.fine
        shift = 3 / (self.time_scale or _CROSSINGS * _crossing_time(grid.equation))
        digits = max(0.0, np.log10(_TOLERANCE / self.tolerance))
        count, depth = round(_SAMPLES[fine.dim] * 1.8**digits), 2 + min(round(digits), 2)
        interiors = [Interior(cell, shift) for cell in cells]
        known, blocks = self._known(grid, shift), tiles(cells)
        surveyed = workers.map(
            Survey(count, depth, self.tolerance, fine.node_count <= _MOST_FACTORISED[fine.dim]),
            [[interiors[number] for number in own + classes.around(own)] for own in blocks],
            [[classes.shares[number] for number in own] for own in blocks],
            [[known[number] for number in own] for own in blocks],
            label="samples",
        )
        found = [each for own in surveyed for each in own]
        findings = [found[place] for place in np.argsort(np.concatenate(blocks))]
        skeleton = Skeleton(classes, findings, self.tolerance, workers.local)
        bubbles = [each.bubbles for each in findings]
        starts = np.cumsum([skeleton.size, *(own.shape[1] for own in bubbles)])
        lifts = starts[-1] + np.arange(grid.equation.dirichlet_modes.shape[1])
        rims = (skeleton.on_rim(number, lifts) for number in range(len(cells)))
        extend = partial(_block, size=int(starts[-1]))
        made = workers.map(extend, interiors, rims, bubbles, starts[:-1], label="basis functions")
        error = min(self.tolerance, self._finest) / _ERROR_RATIO
        return with_islands(Basis(made, int(starts[-1]), error), grid)

    def _known(self, grid: CoarseGrid, shift: float) -> list[Samples]:
        """What it has been taught on each cell, if that was on a mesh like this one."""
        equation, size = grid.equation, grid.equation.fine.node_count
        lessons = self._lessons.get(equation.name)
        if lessons is None or lessons.shape[1] != size:
            lessons = np.zeros((0, size))
        scale = self.tolerance / np.sqrt(shift * grid.total_capacity / len(grid.cells))
        amplitudes = scale * (lessons[:, equation.walls.fixed] @ equation.dirichlet_modes).T
        return [Samples(scale * lessons[:, cell.nodes.twin].T, amplitudes) for cell in grid.cells]


def _crossing_time(equation: Equation) -> float:
    """H² capacity / κ for the default coarse cells, along the second fastest axis."""
    fine = equation.fine
    widths = (fine.upper - fine.lower) / AdaptedSpace().cell_counts(fine)
    rates = np.array([_typical(each) for each in diagonal(equation.diffusion)])
    with np.errstate(divide="ignore"):
        times = np.sort(widths**2 * _typical(equation.capacity[0]) / rates)[:2]
    return float(max(times[np.isfinite(times)], default=1.0))  # any serves an immobile species


def _typical(component: Array) -> float:
    """The geometric mean of its positive values, in which no contrast counts for more than 300."""
    logs = np.log(component[component[:, 0] > 0, 0])
    if not len(logs):
        return 0.0
    median, reach = np.median(logs), np.log(300)
    return float(np.exp(np.clip(logs, median - reach, median + reach).mean()))


def _block(
    interior: Interior, rim: tuple[Array, Array], bubbles: Array, first: int, size: int
) -> Block:
    """The skeleton's functions in a cell, its bubbles numbered from `first`, and the lifts."""
    (values, numbers), cell = rim, interior.cell
    is_lift = numbers >= size
    values[np.ix_(cell.nodes.fixed[interior.rim], is_lift)] = cell.dirichlet_modes
    extended = interior.extend(values)
    interior.forget()
    own = np.hstack([extended[:, ~is_lift], bubbles])
    columns = np.append(numbers[~is_lift], first + np.arange(bubbles.shape[1]))
    return Block.lifted(own, columns, extended[:, is_lift], size)
