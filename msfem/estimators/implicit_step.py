"""Solving one implicit step of the error's equation roughly, with no factorisation."""

from collections.abc import Callable, Sequence

import numpy as np

from msfem.arrays import Array, stacked
from msfem.compiled import Floats, OutTable, kernel
from msfem.estimators.error_equation import ErrorEquation
from msfem.linalg.flexible_cg import FlexibleCG

_MOST_ITERATIONS = 100
_DIRECTIONS_KEPT, _MOST_NUMBERS = (3, 30), 50_000_000  # fewer on a huge mesh

Map = Callable[[Array], Array]


class ImplicitStep:
    """(M + γA − γ M_h J) e = load, for fields of shape `(species, nodes)`.

    Args:
        jacobians: J, the stiff part of ∂R/∂u, as `(nodes, species, species)`; None for zero.
    """

    def __init__(
        self, equations: Sequence[ErrorEquation], shift: float, jacobians: Array | None
    ) -> None:
        self._equations, self._shift, self._jacobians = equations, shift, jacobians
        self._solvers = [each.cycle(shift) for each in equations]
        self._volumes = equations[0].volumes
        self._volume = self._volumes.sum()

    def improve(self, e: Array, rest: Array, tolerance: float, negligible: Array) -> None:
        """Turn a guess that leaves this `rest` of the load into e, or into NaN if that fails.

        It stops at a relative `tolerance`, or at an absolute one by species.
        """
        shape = e.shape

        def apply(column: Array) -> Array:
            return self._apply(column.reshape(shape)).reshape(-1, 1)

        kept = int(np.clip(_MOST_NUMBERS // e.size, *_DIRECTIONS_KEPT))
        descent = FlexibleCG(apply, rest.reshape(-1, 1), None, kept)
        change, rest = descent.x.reshape(shape), descent.rest.reshape(shape)
        smoothers = [self._cycles] if self._jacobians is None else [self._pointwise(), self._cycles]
        squares = np.empty((2, len(e)))
        for count in range(1, _MOST_ITERATIONS + 1):
            for smooth in smoothers:
                descent.step(smooth(rest).reshape(-1, 1))
            _take_change(change, e, self._volumes, squares)
            moved, size = np.sqrt(squares / self._volume)
            # The slower the convergence, the more of the error is beyond the last update.
            if not (count * moved > np.maximum(tolerance * size, negligible)).any():
                return
        e[:] = np.nan

    def _apply(self, e: Array) -> Array:
        jacobians = self._jacobians
        densities = [None] * len(e) if jacobians is None else -self._shift * times(jacobians, e)
        given = zip(self._equations, e, densities, strict=True)
        return stacked([each.apply(self._shift, own, more) for each, own, more in given])

    def _cycles(self, load: Array) -> Array:
        return stacked([cycle(own) for cycle, own in zip(self._solvers, load, strict=True)])

    def _pointwise(self) -> Map:
        """The inverse of each node's own block, which is what counts where J outweighs A."""
        assert self._jacobians is not None
        diagonals = np.array([each.diagonal(self._shift) for each in self._equations]).T
        blocks = (
            diagonals[:, None] * np.eye(len(self._equations))
            - self._shift * self._volumes[:, None, None] * self._jacobians
        )
        inverses = _inverses(blocks)
        return lambda load: self._admissible(times(inverses, self._admissible(load)))

    def _admissible(self, e: Array) -> Array:
        return np.array(
            [each.admissible(own) for each, own in zip(self._equations, e, strict=True)]
        )


@kernel
def _take_change(change: OutTable, e: OutTable, volumes: Floats, squares: OutTable) -> None:
    """Move a change into e; `squares` get ∫ change² and ∫ e² by species."""
    for s in range(len(e)):
        moved, size = 0.0, 0.0
        for i in range(len(volumes)):
            e[s, i] += change[s, i]
            moved += volumes[i] * change[s, i] ** 2
            size += volumes[i] * e[s, i] ** 2
            change[s, i] = 0.0
        squares[0, s], squares[1, s] = moved, size


def times(blocks: Array, fields: Array) -> Array:
    """Each node's block `(nodes, species, species)` times its values in `(species, nodes)`."""
    return np.einsum("nij,jn->in", blocks, fields)


def _inverses(blocks: Array) -> Array:
    """Of each block, or the identity at a zero pivot. LAPACK is slow on many tiny matrices."""
    table = blocks.transpose(1, 2, 0).copy()
    with np.errstate(all="ignore"):
        for k in range(len(table)):  # Gauss and Jordan's elimination, in place
            column = table[:, k].copy()
            table[:, k], table[k, k] = 0.0, 1.0
            table[k] /= column[k]
            column[k] = 0.0
            table -= column[:, None] * table[k]
    is_regular = np.isfinite(table).all(axis=(0, 1))
    return np.where(is_regular, table, np.eye(len(table))[..., None]).transpose(2, 0, 1)
