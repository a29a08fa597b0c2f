"""The functions on the skeleton, from vertices up to faces.

On each class, the samples are regressed on their coefficients on the classes that bound it. The
fit continues the functions of those into this one. Its own functions are the leading singular
vectors of what is left, in the energy of the harmonic extension.
"""

from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, add_block
from msfem.patches.workers import Workers
from msfem.spaces.adapted.classes import LIFT, Classes, Share
from msfem.spaces.adapted.survey import Findings


class Piece(NamedTuple):
    """The functions that live on one class."""

    continued: Array  # those of its bounds in their order, (nodes, m)
    own: Array  # each of energy 1, (nodes, k)
    duals: Array  # from what the former leave of a field to its coefficients, (k, nodes)


class Skeleton:
    """The pieces of all classes. Each is made from the samples of its first cell.

    Attributes:
        size: The number of functions.
    """

    def __init__(
        self, classes: Classes, findings: list[Findings], tolerance: float, workers: Workers
    ) -> None:
        self._classes, self._findings, self._tolerance = classes, findings, tolerance
        self._pieces: dict[int, Piece] = {}
        # By cell and class, the coefficients of that cell's samples.
        self._coefficients = [{LIFT: each.rim.amplitudes} for each in findings]
        for rank in sorted(set(classes.ranks)):
            made = workers.map(
                self._make, range(len(findings)), [rank] * len(findings), label="skeleton"
            )
            self._pieces |= {number: piece for own in made for number, piece in own.items()}
        counts = [self._pieces[number].own.shape[1] for number in range(len(classes.sizes))]
        self._starts = np.cumsum([0, *counts])
        self.size = int(self._starts[-1])

    def on_rim(self, cell: int, lifts: Array) -> tuple[Array, Array]:
        """The functions on a cell's rim and their numbers; the lifts come last, with these."""
        shares = self._classes.shares[cell]
        columns = {share.number: np.arange(*self._starts[share.number :][:2]) for share in shares}
        columns[LIFT] = lifts
        numbers = np.concatenate(list(columns.values()))
        values = np.zeros((len(self._findings[cell].rim.values), len(numbers)))
        for number, rows, members in shares:
            piece, ranks = self._pieces[number], [*self._classes.bounds[number], number]
            at = np.searchsorted(numbers, np.concatenate([columns[each] for each in ranks]))
            values[np.ix_(rows, at)] = np.hstack([piece.continued, piece.own])[members]
        return values, numbers

    def _make(self, cell: int, rank: int) -> dict[int, Piece]:
        classes, known = self._classes, self._coefficients[cell]
        shares = sorted(classes.shares[cell], key=lambda share: classes.ranks[share.number])
        ours = [
            s
            for s in shares
            if (classes.ranks[s.number], classes.holders[s.number][0]) == (rank, cell)
        ]
        needed = {number for share in ours for number in classes.bounds[share.number]}
        for share in shares:
            if share.number in needed and share.number not in known:
                piece, (values, bounding) = self._pieces[share.number], self._given(cell, share)
                known[share.number] = piece.duals @ (values - piece.continued @ bounding)
        return {share.number: self._piece(cell, share) for share in ours}

    def _given(self, cell: int, share: Share) -> tuple[Array, Array]:
        """A cell's samples on a class, and their coefficients on its bounds."""
        rim, known = self._findings[cell].rim.values, self._coefficients[cell]
        values = np.empty((self._classes.sizes[share.number], rim.shape[1]))
        values[share.members] = rim[share.rows]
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
            pairs = zip(self._classes.shares[cell], self._findings[cell].energies, strict=True)
            members, energy = next((s.members, e) for s, e in pairs if s.number == number)
            add_block(energy, members, total)
        return (total + total.T) / 2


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
