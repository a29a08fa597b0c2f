"""The functions on the skeleton, from vertices up to faces.

On each class, the samples are regressed on their coefficients on the classes that bound it. The
fit continues the functions of those into this one. Its own functions are the leading singular
vectors of what is left, in the energy of the harmonic extension.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, add_block
from msfem.multiscale.adapted.entities import LIFT, Classes, Share
from msfem.multiscale.adapted.range_finder import Findings
from msfem.multiscale.adapted.samples import Samples
from msfem.multiscale.workers import Workers


class Piece(NamedTuple):
    """The functions that live on one class."""

    continued: Array  # those of its bounds in their order, (nodes, m)
    own: Array  # each of energy 1, (nodes, k)
    duals: Array  # from what the former leave of a field to its coefficients, (k, nodes)


class Skeleton:
    """The pieces of the classes so far. Each is made from the samples of its first cell.

    Args:
        lessons: Further samples on the interface of each cell.

    Attributes:
        findings: Those of the cells so far, with the lessons.
    """

    def __init__(
        self, classes: Classes, lessons: Sequence[Samples], tolerance: float, workers: Workers
    ) -> None:
        self._classes, self._lessons = classes, lessons
        self._tolerance, self._workers = tolerance, workers
        self.findings: dict[int, Findings] = {}
        self._pieces: dict[int, Piece] = {}
        # By cell and class, the coefficients of that cell's samples.
        self._coefficients: dict[int, dict[int, Array]] = {}

    def grow(self, findings: Mapping[int, Findings]) -> list[int]:
        """Take the findings of further cells; list the cells whose interfaces that dones."""
        classes, new = self._classes, list(findings)
        for cell, own in findings.items():
            self.findings[cell] = own._replace(interface=own.interface.beside(self._lessons[cell]))
            self._coefficients[cell] = {LIFT: self.findings[cell].interface.amplitudes}
        nearby = (cell for cell in new + classes.around(new) if cell in self.findings)
        complete = [cell for cell in nearby if self.findings.keys() >= {*classes.around([cell])}]
        due = {share.number for cell in complete for share in classes.shares[cell]}
        tasks = defaultdict[int, dict[int, set[int]]](lambda: defaultdict(set))
        for number in sorted(due - self._pieces.keys()):
            tasks[classes.ranks[number]][classes.holders[number][0]].add(number)
        for _, by_cell in sorted(tasks.items()):
            for made in self._workers.map(self._make, by_cell, by_cell.values(), label=None):
                self._pieces |= made
        return complete

    def on_interface(self, cell: int) -> Array:
        """The functions on a complete cell's interface, class by class, and then the lifts."""
        shares, interface = self._classes.shares[cell], self.findings[cell].interface
        counts = {share.number: self._pieces[share.number].own.shape[1] for share in shares}
        counts[LIFT] = len(interface.amplitudes)
        columns = dict(zip(counts, _ranges(list(counts.values())), strict=True))
        values = np.zeros((len(interface.values), sum(counts.values())))
        for number, rows, members in shares:
            piece, bounds = self._pieces[number], self._classes.bounds[number]
            at = np.concatenate([columns[each] for each in (*bounds, number)])
            values[np.ix_(rows, at)] = np.hstack([piece.continued, piece.own])[members]
        return values

    def numbers(self) -> list[Array]:
        """By cell, those of the functions on its interface, once all cells are complete."""
        own = _ranges([self._pieces[number].own.shape[1] for number in sorted(self._pieces)])
        return [
            np.concatenate([np.arange(0), *(own[share.number] for share in shares)])
            for shares in self._classes.shares
        ]

    def _make(self, cell: int, numbers: set[int]) -> dict[int, Piece]:
        classes, known = self._classes, self._coefficients[cell]
        shares = sorted(classes.shares[cell], key=lambda share: classes.ranks[share.number])
        needed = {bound for number in numbers for bound in classes.bounds[number]}
        for share in shares:
            if share.number in needed and share.number not in known:
                piece, (values, bounding) = self._pieces[share.number], self._given(cell, share)
                known[share.number] = piece.duals @ (values - piece.continued @ bounding)
        return {own.number: self._piece(cell, own) for own in shares if own.number in numbers}

    def _given(self, cell: int, share: Share) -> tuple[Array, Array]:
        """A cell's samples on a class, and their coefficients on its bounds."""
        interface, known = self.findings[cell].interface.values, self._coefficients[cell]
        values = np.empty((self._classes.sizes[share.number], interface.shape[1]))
        values[share.members] = interface[share.rows]
        bounding = [known[number] for number in self._classes.bounds[share.number]]
        return values, np.vstack([values[:0], *bounding])

    def _piece(self, cell: int, share: Share) -> Piece:
        values, bounding = self._given(cell, share)
        modes = len(self._coefficients[cell][LIFT]) * (LIFT in self._classes.bounds[share.number])
        continued = _regression(values, bounding, self._tolerance, modes)
        root = _root(self._energy(share.number))
        if len(values) == 1 and self._classes.ranks[share.number] == 0:  # every vertex is kept
            return Piece(continued, 1 / root, root)
        rest = values - continued @ bounding
        left, sizes, right = np.linalg.svd(root @ rest, full_matrices=False)
        kept = sizes > max(self._tolerance, 1e-13 * sizes[0])
        return Piece(continued, rest @ (right[kept].T / sizes[kept]), left[:, kept].T @ root)

    def _energy(self, number: int) -> Array:
        """That of a field on one class and zero on all others, extended into the cells around."""
        total = np.zeros((self._classes.sizes[number],) * 2)
        for cell in self._classes.holders[number]:
            pairs = zip(self._classes.shares[cell], self.findings[cell].energies, strict=True)
            members, energy = next((s.members, e) for s, e in pairs if s.number == number)
            add_block(energy, members, total)
        return (total + total.T) / 2


def _ranges(counts: Sequence[int]) -> list[Array]:
    """Successive numbers from zero, in parts of these lengths."""
    return [np.arange(*span) for span in pairwise(np.cumsum([0, *counts]))]


def _regression(values: Array, regressors: Array, tolerance: float, exact: int) -> Array:
    """F with F · regressors ≈ values. What only a coefficient below `tolerance` explains is left.

    The last `exact` regressors are amplitudes of data, which have no such scale.
    """
    count = len(regressors)
    damping = np.full(count, tolerance)
    norms = np.linalg.norm(regressors[count - exact :], axis=1)
    damping[count - exact :] = np.where(norms > 0, 1e-9 * norms, 1.0)
    q, r = np.linalg.qr(np.vstack([regressors.T, np.diag(damping)]))
    return np.linalg.solve(r, (values @ q[: values.shape[1]]).T).T


def _root(energy: Array) -> Array:
    """R with RᵀR = `energy`; or = |`energy`|, if convection has made that indefinite."""
    try:
        return np.linalg.cholesky(energy).T
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(energy)
        return (vectors * np.sqrt(np.maximum(np.abs(values), 1e-16 * np.abs(values).max()))).T
