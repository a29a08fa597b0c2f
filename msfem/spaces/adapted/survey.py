"""The work on one tile: its samples, and what each of its own cells makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.local_solvers.columns import multiply
from msfem.patches.cell import CoarseCell
from msfem.spaces.adapted.classes import Share
from msfem.spaces.adapted.interior import Interior
from msfem.spaces.adapted.samples import Samples, draw

_CONSTANT_WEIGHT = 1e5  # times the tolerance; the space then holds 1 to far below 1e-5
_LARGEST_TILE = 600_000  # nodes, without its margin


class Findings(NamedTuple):
    """What the skeleton and the basis need of one cell."""

    rim: Samples
    energies: list[Array]  # for each share, L on its nodes once the interior is eliminated
    bubbles: Array  # (nodes, k)


@dataclass(frozen=True)
class Survey:
    """Surveys any tile, from that tile's data alone."""

    count: int
    depth: int
    tolerance: float
    keeps_factors: bool

    def __call__(
        self, interiors: list[Interior], shares: list[list[Share]], known: list[Samples]
    ) -> list[Findings]:
        """The findings of the first cells, which have `shares` and further samples `known`."""
        if not self.keeps_factors:
            interiors = [replace(each) for each in interiors]
        drawn, found = draw(interiors, len(shares), self.count, self.depth, self.tolerance), []
        for each, its, more in zip(interiors, shares, known, strict=False):
            found.append(self._cell(each, [drawn.pop(0), more], its))
            if not self.keeps_factors:
                each.forget()
        return found

    def _cell(self, interior: Interior, samples: list[Samples], shares: list[Share]) -> Findings:
        rim, factors = interior.rim, interior.factors
        values, amplitudes = map(np.hstack, zip(*samples, self._constant(interior), strict=True))
        on_rim = values[rim]
        rest = np.subtract(values, factors.extend(on_rim), out=values)
        gram = np.dot(rest.T, multiply(interior.matrix, rest))
        # Convection drops out of the symmetric part, but for a divergence of either sign.
        energies, vectors = np.linalg.eigh(gram + gram.T)
        sizes = np.sqrt(np.abs(energies) / 2)
        # Directions that rounding alone sets apart are no functions.
        floor = max(self.tolerance, 3e-8 * sizes.max(initial=0.0))
        kept = np.argsort(-sizes, kind="stable")[: min((sizes > floor).sum(), (~rim).sum())]
        return Findings(
            Samples(on_rim, amplitudes),
            [factors.schur[np.ix_(share.rows, share.rows)] for share in shares],
            np.dot(rest, vectors[:, kept] / sizes[kept]),
        )

    def _constant(self, interior: Interior) -> Samples:
        """The function 1 as a heavy sample; zero if the cell's Dirichlet data cannot be 1."""
        modes = interior.cell.dirichlet_modes
        amplitudes = np.linalg.lstsq(modes, np.ones((len(modes), 1)), rcond=1e-8)[0]
        fits = np.all(np.abs(modes @ amplitudes - 1) < 1e-9)
        weight = fits * _CONSTANT_WEIGHT * self.tolerance / np.sqrt(interior.masses.sum())
        return Samples(np.full((len(interior.cell), 1), weight), weight * amplitudes)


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
