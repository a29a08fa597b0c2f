"""The functions in which the reaction is interpolated on one coarse cell."""

from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array, orthonormalizer
from msfem.compiled import OutTable, Table, kernel
from msfem.fem.region import Region
from msfem.linalg.columns import multiply
from msfem.linalg.dense import GEMM, subtract_product

_STRIP = 128  # nodes, whose products fit in the cache


class Span:
    """The basis functions of all species, 1, the coordinates, and the products of slow modes.

    The products are many, so they are never stored for all nodes.

    Args:
        values: By species, the basis functions, `(nodes, k)`.
        matrices: By species, the cell's blocks of M and A.
        counts: About how many of each species' modes are slow.
    """

    def __init__(
        self,
        region: Region,
        values: Sequence[Array],
        matrices: Sequence[tuple[Array, Array]],
        counts: Sequence[int],
    ) -> None:
        self._region = region
        centred = region.points - region.points.mean(axis=1, keepdims=True)
        self._linear = np.hstack([*values, np.ones((len(region.nodes), 1)), centred.T])
        given = zip(values, matrices, counts, strict=True)
        self._slow, self._fast = zip(
            *(_modes(own, *pair, n) for own, pair, n in given), strict=True
        )

    def __len__(self) -> int:
        return self._linear.shape[1] + sum(len(own) * (len(own) + 1) // 2 for own in self._slow)

    def at(self, nodes: Array) -> Array:
        """Return the values at some nodes, `(functions, nodes)`."""
        modes = [(own.take(nodes, axis=1), *np.triu_indices(len(own))) for own in self._slow]
        return np.vstack([self._linear[nodes].T, *(own[i] * own[j] for own, i, j in modes)])

    def integrals(self) -> Array:
        """Return ∫ f g, with a row for each function f and a column for each g but the products."""
        loads, end = multiply(self._region.unit_mass, self._linear), self._linear.shape[1]
        integrals = np.zeros((len(self), end))
        integrals[:end] = np.dot(self._linear.T, loads)
        for own in self._slow:
            end += _integrate_products(GEMM, own, loads, integrals[end:])
        return integrals

    def importance(self) -> Array:
        """Return an estimate of each node's leverage score, scaled to add up to 1."""
        shares = [np.ones(len(self._linear))]
        for modes in zip(self._slow, self._fast, strict=True):
            slow, fast = (np.einsum("kn,kn->n", own, own) for own in modes)
            shares += [slow + fast, slow**2]
        return np.mean([each / each.sum() for each in shares if each.any()], axis=0)


def _modes(values: Array, mass: Array, stiffness: Array, count: int) -> list[Array]:
    """Return a cell's `count` orthonormal functions of least energy, and its others; as rows."""
    orthonormal = orthonormalizer(mass, 1e-5)
    energies, vectors = np.linalg.eigh(orthonormal.T @ (stiffness + stiffness.T) @ orthonormal)
    # Modes of equal energy stay together, or rounding would choose among them.
    count = int((energies[: 2 * count] <= 1.001 * energies[:count].max(initial=-np.inf)).sum())
    return np.split((orthonormal @ vectors).T @ values.T, [count])


@kernel
def _integrate_products(gemm: int, modes: Table, loads: Table, integrals: OutTable) -> int:
    """Add the products, in the order of `Span.at`, times `loads`; and count them."""
    count = len(modes) * (len(modes) + 1) // 2
    products = np.empty((count, _STRIP))
    for start in range(0, len(loads), _STRIP):
        strip, end = loads[start : start + _STRIP], 0
        for i in range(len(modes)):
            for j in range(i, len(modes)):
                first, second = modes[i, start:], modes[j, start:]
                for node in range(len(strip)):
                    products[end, node] = -first[node] * second[node]
                end += 1
        subtract_product(gemm, integrals[:count], products[:, : len(strip)], strip)
    return count
