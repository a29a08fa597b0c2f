"""Solving L u = loads on an oversampling domain: some coarse cells, and a margin around them.

There is no flux through the domain's artificial boundary, and u is zero at Dirichlet nodes. The
loads are a `(nodes, k)` array per cell, and are overwritten by the solutions. A solver lets go of
each solution as it hands it on, so that the next loads can take its memory.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from msfem.arrays import Array, Sparse, sum_blocks
from msfem.linalg.amg import Iteration
from msfem.linalg.columns import dots
from msfem.linalg.elements import Elements
from msfem.linalg.hints import hinted
from msfem.multiscale.adapted.interior import Interior
from msfem.multiscale.patch import LocalToGlobal, Patch

DomainSolver: TypeAlias = Callable[[Iterable[Array]], Iterator[Array]]

_LARGEST_DIRECT_3D = 20_000  # nodes; beyond, the dense interface system costs more than multigrid
_FIRST_ITERATIONS = 2  # the first solve only smooths noise, which needs no accuracy
_MOST_ITERATIONS = 60  # a sample that has not converged costs functions, but is still a sample
_COLUMNS_AT_ONCE = 16  # this bounds the memory, and fills the vector registers of `combine`


def domain_solver(interiors: Sequence[Interior], roughness: float | None) -> DomainSolver:
    """Return the solver for the domain of these cells.

    Args:
        roughness: The relative error to which block multigrid solves a large 3D domain. With None,
            the cells' own `LocalSolver` gets such a domain.
    """
    nodes = sum(len(each.cell) for each in interiors)
    if len(interiors[0].cell.box) < 3 or nodes <= _LARGEST_DIRECT_3D:
        return _Substructured(interiors)
    return _Assembled(interiors, roughness)


class _Substructured:
    """Solves for the interface nodes with the sum of the cells' Schur complements."""

    def __init__(self, interiors: Sequence[Interior]) -> None:
        self._interiors = interiors
        nodes = [each.cell.nodes[each.interface] for each in interiors]
        self._interface = interface = LocalToGlobal(nodes, [own.master for own in nodes])
        # The margin comes last, so a neighbouring domain has factorised it by the time it is due.
        self._factors = [each.factors for each in interiors]
        self._free = free = np.flatnonzero(~interface.fixed)
        unknown = np.where(interface.fixed, -1, np.cumsum(~interface.fixed) - 1)
        elements = Elements(
            [each.schur for each in self._factors],
            [unknown[index] for index in interface.index],
            len(free),
            np.array([each.cell.box for each in interiors]),
        )
        self._solve = interiors[0].solver.factorize_sum(elements) if len(free) else np.copy

    def __call__(self, loads: Iterable[Array]) -> Iterator[Array]:
        """Return the solutions; each is extended into its cell when it is asked for."""
        inner = deque(each.condense(own) for each, own in zip(self._factors, loads, strict=True))
        x = self._interface.add(
            [own[each.interface] for each, own in zip(self._interiors, inner, strict=True)]
        )
        x[self._free], x[self._interface.fixed] = self._solve(x[self._free]), 0.0
        parts = zip(self._factors, self._interface.index, strict=True)
        return (each.extend(x[index], inner.popleft()) for each, index in parts)


class _Assembled:
    """Solves with the sparse matrix of the whole domain, a few columns at a time."""

    def __init__(self, interiors: Sequence[Interior], roughness: float | None) -> None:
        cells, shift = [each.cell for each in interiors], interiors[0].shift
        self._domain = domain = Patch(range(len(cells)), cells)
        self._free = free = np.flatnonzero(~domain.fixed)

        def preconditioning_matrix() -> Sparse:
            whole = domain.assemble(lambda cell: cell.preconditioning_matrix(1 / shift) * shift)
            return whole[free][:, free]

        matrix = sum_blocks([each.matrix for each in interiors], domain.index, domain.size)
        matrix = matrix[free][:, free]
        self._solve: Callable[[Array, int], Array]
        if roughness is None:
            points = domain.join([cell.region.points.T for cell in cells])[free].T
            solve = interiors[0].solver.factorize(hinted(matrix, points, preconditioning_matrix))
            self._solve = lambda loads, _: solve(loads)
        else:
            allowed = roughness**2 * domain.add([each.masses for each in interiors])[free]
            self._solve = _BlockMultigrid(hinted(matrix, None, preconditioning_matrix), allowed)

    def __call__(self, loads: Iterable[Array]) -> Iterator[Array]:
        domain, solutions = self._domain, deque(loads)
        for first in range(0, solutions[0].shape[1], _COLUMNS_AT_ONCE):
            at = slice(first, first + _COLUMNS_AT_ONCE)
            x = domain.add([own[:, at] for own in solutions])
            x[self._free], x[domain.fixed] = self._solve(x[self._free], first), 0.0
            for own, index in zip(solutions, domain.index, strict=True):
                own[:, at] = x[index]
        return (solutions.popleft() for _ in domain.index)


class _BlockMultigrid:
    """Flexible conjugate gradients with multigrid, on many columns at once.

    The first solve for some columns is rough. Each later one starts from the one before, and stops
    once the energy of the error is about Σ `allowed` · x² or less.
    """

    def __init__(self, matrix: Sparse, allowed: Array) -> None:
        self._iteration, self._allowed = Iteration(matrix), allowed
        self._latest: dict[int, Array] = {}  # by first column

    def __call__(self, loads: Array, first_column: int) -> Array:
        iteration, guess = self._iteration, self._latest.pop(first_column, None)
        krylov = iteration.start(loads, guess, kept=2)
        for _ in range(_FIRST_ITERATIONS if guess is None else _MOST_ITERATIONS):
            direction = iteration.cycle(krylov.rest)
            errors = np.abs(dots(direction, krylov.rest))
            krylov.step(direction)
            if np.all(errors <= np.einsum("n,nk,nk->k", self._allowed, krylov.x, krylov.x)):
                break
        self._latest[first_column] = krylov.x
        return krylov.x
