"""Solving L u = loads on a tile of coarse cells, with no flux through its cut.

Loads are a `(nodes, k)` array per cell, and turn into the solutions. u is zero at Dirichlet nodes.
A solver lets go of each solution as it hands it on, so that the next loads can take its memory.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from msfem.arrays import Array, Sparse, add_block, cleared, sum_blocks
from msfem.exceptions import SolverError
from msfem.linalg.amg import Iteration
from msfem.linalg.columns import dots
from msfem.linalg.dense import GEMM
from msfem.linalg.fronts import eliminate
from msfem.linalg.hints import hinted
from msfem.multiscale.adapted.interior import Interior
from msfem.multiscale.patch import LocalToGlobal, Patch

_LARGEST_DIRECT_3D = 20_000  # nodes
_FIRST_ITERATIONS, _MOST_ITERATIONS = 2, 60
_COLUMNS_AT_ONCE = 16  # this bounds the memory, and fills the lanes of `combine`

_divide = partial(solve_triangular, check_finite=False)


def tile_solver(interiors: Sequence[Interior], tolerance: float) -> "Direct | Iterative":
    """The faster solver for a tile."""
    nodes = sum(len(each.cell) for each in interiors)
    if len(interiors[0].cell.box) == 2 or nodes <= _LARGEST_DIRECT_3D:
        return Direct(interiors)
    return Iterative(interiors, tolerance)


class _Front(NamedTuple):
    inner: Array
    outer: Array
    top: Array  # L and U of the inner block, then L⁻¹ times that from outer to inner
    left: Array | None  # the block from inner to outer, times U⁻¹; None if `top` mirrors it


class _Rest(NamedTuple):
    nodes: Array
    held: Array  # how many of the group's cells hold each
    matrix: Array


class Direct:
    """Eliminates the cells' interiors, and then the nodes between ever larger groups of cells."""

    def __init__(self, interiors: Sequence[Interior]) -> None:
        self._interiors, self._fronts = interiors, list[_Front]()
        interfaces = [each.cell.nodes[each.interface] for each in interiors]
        self._interfaces = LocalToGlobal(interfaces, [interface.master for interface in interfaces])
        self._holders = np.bincount(np.concatenate(self._interfaces.index))
        # In this order a neighbouring tile has factorised the margin by the time that it is due.
        self._factors = [each.factors for each in interiors]
        self._is_symmetric = all(each.is_symmetric for each in self._factors)
        self._eliminate(np.arange(len(interiors)), {})

    def __call__(self, loads: Iterable[Array]) -> Iterator[Array]:
        """The solutions, each finished when it is asked for."""
        inner = deque(each.condense(own) for each, own in zip(self._factors, loads, strict=True))
        x = self._interfaces.add(
            [own[each.interface] for each, own in zip(self._interiors, inner, strict=True)]
        )
        for own, outer, top, left in self._fronts:
            x[own] = y = _divide(top[:, : len(own)], x[own], lower=True, unit_diagonal=True)
            if left is None:
                left, y = top[:, len(own) :].T, y / top.diagonal()[:, None]
            x[outer] -= left @ y
        for own, outer, top, _ in reversed(self._fronts):
            x[own] = _divide(top[:, : len(own)], x[own] - top[:, len(own) :] @ x[outer])
        x[self._interfaces.fixed] = 0.0
        parts = zip(self._factors, self._interfaces.index, strict=True)
        return (each.extend(x[index], inner.popleft()) for each, index in parts)

    def _eliminate(
        self, group: Array, room: dict[tuple[int, int], Array], level: tuple[int, int] = (0, 0)
    ) -> _Rest:
        """What a group leaves. Fronts of one `level`, a depth and a side, share their `room`."""
        boxes = np.array([self._interiors[number].cell.box for number in group])
        along = boxes[:, np.ptp(boxes, axis=0).argmax()]
        lower = 2 * along < along.min() + along.max()
        parts = [
            self._eliminate(half, room, (level[0] + 1, side))
            if len(half) > 1
            else self._interface(*half)
            for side, half in enumerate((group[lower], group[~lower]))
            if len(half)
        ]
        indices, held, _ = zip(*parts, strict=True)
        nodes, place = np.unique(np.concatenate(indices), return_inverse=True)
        counts = np.bincount(place, np.concatenate(held))
        kind = np.where(self._interfaces.fixed[nodes], 2, counts < self._holders[nodes])
        order, (cut, end) = (
            np.argsort(kind, kind="stable"),
            np.cumsum(np.bincount(kind, minlength=2))[:2],
        )
        if level not in room or len(room[level]) < len(nodes) ** 2:
            room[level] = np.empty(len(nodes) ** 2)
        matrix = cleared(room[level][: len(nodes) ** 2]).reshape(2 * nodes.shape)
        slots = np.argsort(order)
        for index, _, block in parts:
            add_block(block, slots[np.searchsorted(nodes, index)], matrix)
        inner, outer = order[:cut], order[cut:end]
        if not eliminate(GEMM, matrix, cut, end, self._is_symmetric):
            raise SolverError("the local problems met a zero pivot; try space='edge' or 'fine'")
        if cut:
            left = None if self._is_symmetric else matrix[cut:end, :cut].copy()
            self._fronts.append(_Front(nodes[inner], nodes[outer], matrix[:cut, :end].copy(), left))
        return _Rest(nodes[outer], counts[outer], matrix[cut:end, cut:end])

    def _interface(self, number: int) -> _Rest:
        index = self._interfaces.index[number]
        return _Rest(index, np.ones(len(index)), self._factors[number].schur)


class Iterative:
    """Multigrid and conjugate directions, on many columns at once."""

    def __init__(self, interiors: Sequence[Interior], tolerance: float) -> None:
        cells, shift = [each.cell for each in interiors], interiors[0].shift
        self._tile = tile = Patch(range(len(cells)), cells)
        self._free = free = np.flatnonzero(~tile.fixed)

        def preconditioning_matrix() -> Sparse:
            return tile.assemble(lambda cell: cell.preconditioning_matrix(1 / shift) * shift)[free][
                :, free
            ]

        matrix = sum_blocks([each.matrix for each in interiors], tile.index, tile.size)
        self._iteration = Iteration(hinted(matrix[free][:, free], None, preconditioning_matrix))
        masses = tile.add([each.masses for each in interiors])
        self._allowed = tolerance**2 * masses[free]
        self._latest: dict[int, Array] = {}  # by first column

    def __call__(self, loads: Iterable[Array]) -> Iterator[Array]:
        """The solutions. The first are rough; later ones start there, and meet the tolerance."""
        tile, solutions = self._tile, deque(loads)
        for first in range(0, solutions[0].shape[1], _COLUMNS_AT_ONCE):
            at = slice(first, first + _COLUMNS_AT_ONCE)
            x = tile.add([own[:, at] for own in solutions])
            self._latest[first] = self._solve(x[self._free], self._latest.pop(first, None))
            x[self._free], x[tile.fixed] = self._latest[first], 0.0
            for own, index in zip(solutions, tile.index, strict=True):
                own[:, at] = x[index]
        return (solutions.popleft() for _ in tile.index)

    def _solve(self, loads: Array, guess: Array | None) -> Array:
        iteration = self._iteration
        descent = iteration.descent(loads, guess, kept=2)
        for _ in range(_FIRST_ITERATIONS if guess is None else _MOST_ITERATIONS):
            direction = iteration.cycle(descent.rest)
            errors = np.abs(dots(direction, descent.rest))
            descent.step(direction)
            if np.all(errors <= np.einsum("n,nk,nk->k", self._allowed, descent.x, descent.x)):
                break
        return descent.x
