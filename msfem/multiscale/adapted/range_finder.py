"""The randomised range finder: local solutions for random loads, and what each cell keeps of them.

A few random samples of an operator span its leading singular vectors (Halko, Martinsson and Tropp,
2011). Buhr and Smetana (2018) build local approximation spaces in this way.
"""

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from msfem.arrays import Array
from msfem.multiscale.adapted.blocks import leading_bubbles
from msfem.multiscale.adapted.entities import EntityNodes, InterfaceEntities
from msfem.multiscale.adapted.interior import Interior
from msfem.multiscale.adapted.oversampling import domain_solver
from msfem.multiscale.adapted.samples import Samples, draw
from msfem.multiscale.cell import CoarseCell
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.workers import Workers, in_turn

# Times the tolerance. The space then holds 1 to far below 1e-5, and so conserves mass.
_CONSTANT_WEIGHT = 1e5
_LARGEST_DOMAIN = 600_000  # nodes without the margin; a worker holds the samples on all of them
_MOST_FACTORISED = {
    1: 20_000_000,
    2: 2_000_000,
    3: 300_000,
}  # nodes whose factors are kept, in about 2 GB
_WAITING_LAYERS = 4  # of coarse cells, between the domains that are done and those to come


class LocalSnapshots(NamedTuple):
    """The samples on one cell, reduced to what the skeleton and the basis need."""

    interface: Samples
    energies: list[Array]  # for each of its entities, that block of the cell's Schur complement
    bubbles: Array  # (nodes, k)


ByCell: TypeAlias = dict[int, LocalSnapshots]


@dataclass(frozen=True)
class RangeFinder:
    """Draws the samples on each oversampling domain, from that domain's data alone.

    Attributes:
        count: The number of random samples.
        depth: How often L⁻¹ is applied to each.
        tolerance: The least singular value of a bubble.
        iterates: Whether block multigrid solves large 3D domains, and not the cells' solver.
    """

    count: int
    depth: int
    tolerance: float
    iterates: bool

    def by_domain(
        self,
        grid: CoarseGrid,
        entities: InterfaceEntities,
        interiors: Sequence[Interior],
        workers: Workers,
    ) -> Generator[ByCell, None, None]:
        """Yield the local snapshots of one domain after another; the caller frees the factors."""
        groups = domains(grid.cells)
        members = ([interiors[number] for number in own + entities.around(own)] for own in groups)
        inner = ([entities.of_cell[number] for number in own] for own in groups)
        sample = partial(self._on_domain, keeps_factors=_has_room_for_factors(grid))
        with closing(in_turn(workers, sample, members, inner, label="samples")) as results:
            for own, snapshots in zip(groups, results, strict=True):
                yield dict(zip(own, snapshots, strict=True))

    def _on_domain(
        self, interiors: list[Interior], entities: list[list[EntityNodes]], keeps_factors: bool
    ) -> list[LocalSnapshots]:
        """Return the snapshots of the inner cells, which come first and have `entities`."""
        if not keeps_factors:
            interiors = [replace(each) for each in interiors]
        solver = partial(domain_solver, roughness=self.tolerance if self.iterates else None)
        drawn, found = draw(interiors, len(entities), self.count, self.depth, solver), []
        for each, own in zip(interiors, entities, strict=False):
            found.append(self._on_cell(each, drawn.pop(0), own))
            if not keeps_factors:
                each.forget()
        return found

    def _on_cell(
        self, interior: Interior, drawn: Samples, entities: list[EntityNodes]
    ) -> LocalSnapshots:
        factors, samples = interior.factors, drawn.beside(self._constant(interior))
        on_interface = samples.at(interior.interface)
        rest = np.subtract(samples.values, factors.extend(on_interface.values), out=samples.values)
        return LocalSnapshots(
            on_interface,
            [factors.schur[np.ix_(entity.rows, entity.rows)] for entity in entities],
            leading_bubbles(interior, rest, self.tolerance),
        )

    def _constant(self, interior: Interior) -> Samples:
        """Return the function 1 as a heavy sample; zero if the Dirichlet data cannot be 1."""
        modes = interior.cell.dirichlet_modes
        amplitudes = np.linalg.lstsq(modes, np.ones((len(modes), 1)), rcond=1e-8)[0]
        fits = np.all(np.abs(modes @ amplitudes - 1) < 1e-9)
        weight = fits * _CONSTANT_WEIGHT * self.tolerance / np.sqrt(interior.masses.sum())
        return Samples(np.full((len(interior.cell), 1), weight), weight * amplitudes)


def _has_room_for_factors(grid: CoarseGrid) -> bool:
    """Return whether the factors of two domains fit, and of the cells that wait for a neighbour."""
    fine = grid.equation.fine
    waiting = fine.node_count * _WAITING_LAYERS / max(grid.partition.shape)
    held = min(fine.node_count, max(waiting, 2 * _LARGEST_DOMAIN))
    return held <= _MOST_FACTORISED[fine.dim]


def domains(cells: Sequence[CoarseCell]) -> list[list[int]]:
    """Return the inner cells of each oversampling domain.

    Each margin is work done twice, so the domains are as large as memory allows. A grid of at least
    four cells across has two or more, for the workers.
    """
    boxes, sizes = np.array([cell.box for cell in cells]), np.array([len(cell) for cell in cells])

    def halved(numbers: Array, is_whole: bool) -> list[list[int]]:
        extents = np.ptp(boxes[numbers], axis=0) + 1
        too_large = sizes[numbers].sum() > _LARGEST_DOMAIN
        if extents.max() < (2 if too_large else 4 if is_whole else np.inf):
            return [numbers.tolist()]
        in_line = numbers[np.argsort(boxes[numbers, extents.argmax()], kind="stable")]
        return [own for half in np.array_split(in_line, 2) for own in halved(np.sort(half), False)]

    return halved(np.arange(len(cells)), True)
