"""The work on one tile: its samples, and what each of its own cells makes of them."""

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from msfem.arrays import Array
from msfem.multiscale.adapted.blocks import leading
from msfem.multiscale.adapted.entities import Classes, Share
from msfem.multiscale.adapted.interior import Interior
from msfem.multiscale.adapted.samples import Samples, draw
from msfem.multiscale.cell import CoarseCell
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.workers import Workers, in_turn

_CONSTANT_WEIGHT = 1e5  # times the tolerance; the space then holds 1 to far below 1e-5
_LARGEST_TILE = 600_000  # nodes, without its margin
_MOST_FACTORISED = {2: 2_000_000, 3: 300_000}  # nodes whose factors are kept, in about 2 GB
_WAITING_LAYERS = 4  # of coarse cells, between the tiles that are done and those to come
_MOST_REMEMBERED = 1_500_000  # nodes, whose findings take up to 1 GB


class Findings(NamedTuple):
    """What the skeleton and the basis need of one cell."""

    interface: Samples
    energies: list[Array]  # for each share, L on its nodes once the interior is eliminated
    bubbles: Array  # (nodes, k)


Tile = dict[int, Findings]  # by cell
# Workers last for one call of `solve`, whose rounds of learning then draw no sample twice.
_remembered = WeakKeyDictionary[Workers, WeakKeyDictionary[CoarseGrid, tuple[object, list[Tile]]]]()


@dataclass(frozen=True)
class Survey:
    """Surveys any tile, from that tile's data alone.

    Attributes:
        count: Of the random samples.
        depth: How often L⁻¹ is applied to each.
    """

    count: int
    depth: int
    tolerance: float

    def of_tiles(
        self, grid: CoarseGrid, classes: Classes, interiors: Sequence[Interior], workers: Workers
    ) -> Generator[Tile, None, None]:
        """The findings of one tile after another. The caller frees the factors that are left."""
        key, memory = (
            (self, interiors[0].shift),
            _remembered.setdefault(workers, WeakKeyDictionary()),
        )
        if grid in memory and memory[grid][0] == key:
            yield from memory[grid][1]
            return
        memory.pop(grid, None)
        groups, found = tiles(grid.cells), list[Tile]()
        members = ([interiors[number] for number in own + classes.around(own)] for own in groups)
        shares = ([classes.shares[number] for number in own] for own in groups)
        survey = partial(self._tile, keeps_factors=_has_room_for_factors(grid))
        with closing(in_turn(workers, survey, members, shares, label="samples")) as results:
            for own, findings in zip(groups, results, strict=True):
                found.append(dict(zip(own, findings, strict=True)))
                yield found[-1]
        if grid.equation.fine.node_count <= _MOST_REMEMBERED:
            memory[grid] = key, found

    def _tile(
        self, interiors: list[Interior], shares: list[list[Share]], keeps_factors: bool
    ) -> list[Findings]:
        """The findings of the first cells, which have `shares`; the others are the margin."""
        if not keeps_factors:
            interiors = [replace(each) for each in interiors]
        drawn, found = draw(interiors, len(shares), self.count, self.depth, self.tolerance), []
        for each, its in zip(interiors, shares, strict=False):
            found.append(self._cell(each, drawn.pop(0), its))
            if not keeps_factors:
                each.forget()
        return found

    def _cell(self, interior: Interior, drawn: Samples, shares: list[Share]) -> Findings:
        factors, samples = interior.factors, drawn.beside(self._constant(interior))
        on_interface = samples.at(interior.interface)
        rest = np.subtract(samples.values, factors.extend(on_interface.values), out=samples.values)
        return Findings(
            on_interface,
            [factors.schur[np.ix_(share.rows, share.rows)] for share in shares],
            leading(interior, rest, self.tolerance),
        )

    def _constant(self, interior: Interior) -> Samples:
        """The function 1 as a heavy sample; zero if the cell's Dirichlet data cannot be 1."""
        modes = interior.cell.dirichlet_modes
        amplitudes = np.linalg.lstsq(modes, np.ones((len(modes), 1)), rcond=1e-8)[0]
        fits = np.all(np.abs(modes @ amplitudes - 1) < 1e-9)
        weight = fits * _CONSTANT_WEIGHT * self.tolerance / np.sqrt(interior.masses.sum())
        return Samples(np.full((len(interior.cell), 1), weight), weight * amplitudes)


def _has_room_for_factors(grid: CoarseGrid) -> bool:
    """For those of two tiles, or of the cells that wait for a neighbour, whichever are more."""
    fine = grid.equation.fine
    waiting = fine.node_count * _WAITING_LAYERS / max(grid.partition.shape)
    return min(fine.node_count, max(waiting, 2 * _LARGEST_TILE)) <= _MOST_FACTORISED[fine.dim]


def tiles(cells: Sequence[CoarseCell]) -> list[list[int]]:
    """The cells in equal groups: two at least, for the workers, and large, as each has a margin."""
    boxes, sizes = np.array([cell.box for cell in cells]), np.array([len(cell) for cell in cells])

    def halved(numbers: Array, is_whole: bool) -> list[list[int]]:
        extents = np.ptp(boxes[numbers], axis=0) + 1
        too_large = sizes[numbers].sum() > _LARGEST_TILE
        if extents.max() < (2 if too_large else 4 if is_whole else np.inf):
            return [numbers.tolist()]
        in_line = numbers[np.argsort(boxes[numbers, extents.argmax()], kind="stable")]
        return [
            tile for half in np.array_split(in_line, 2) for tile in halved(np.sort(half), False)
        ]

    return halved(np.arange(len(cells)), True)
