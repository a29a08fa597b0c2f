"""Block-diagonal matrices in single precision, for products that wait on memory.

The arithmetic stays in double precision. So a product is that of a matrix rounded once, and has
none of the noise that would stall Newton's method.
"""

from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array
from msfem.compiled import (
    Addresses,
    Floats,
    Ints,
    OutFloats,
    OutSingles,
    OutTable,
    Table,
    helper,
    kernel,
    summing,
)
from msfem.linalg.pointer_table import PointerTable, singles_at

_AT_ONCE = 4  # columns, for each pass over a vector
_STRIP = 64  # rows, which stay in the cache while they are transposed


class Rounded:
    """A dense block in single precision.

    Attributes:
        units: The largest magnitude in each column, so that no scale is out of range.
        values: A row for each column, in its unit; then rows of zeros up to a multiple of four.
    """

    def __init__(self, block: Array) -> None:
        rows, columns = block.shape
        self.units = np.full(columns, np.finfo(float).tiny)
        self.values = np.empty((columns + -columns % _AT_ONCE, rows), np.float32)
        self.values[columns:] = 0.0
        _round(block, self.units, self.values)


class RoundedBlocks:
    """B, for `B @ vector` and `rows @ B`."""

    __array_ufunc__ = None  # so that NumPy leaves `rows @ self` to this class

    def __init__(self, blocks: Sequence[Rounded]) -> None:
        self._values = PointerTable((each.values for each in blocks), np.float32)
        self._units = np.concatenate([each.units for each in blocks])
        self._rows = np.cumsum([0, *(each.values.shape[1] for each in blocks)])
        self._columns = np.cumsum([0, *(len(each.units) for each in blocks)])

    def __matmul__(self, x: Array) -> Array:
        y = np.empty(self._rows[-1])
        _times(self._values.table, self._rows, self._columns, self._units * x, y)
        return y

    def __rmatmul__(self, rows: Array) -> Array:
        assert rows.shape[1] == self._rows[-1]
        y = np.empty((len(rows), len(self._units)))
        _rows_times(self._values.table, self._rows, self._columns, rows, y)
        return self._units * y


@kernel
def _round(block: Table, units: OutFloats, values: OutSingles) -> None:
    for i in range(len(block)):
        for j in range(len(units)):
            units[j] = max(units[j], abs(block[i, j]))
    for first in range(0, len(block), _STRIP):
        strip = block[first : first + _STRIP]
        for j in range(len(units)):
            own, factor = values[j, first:], 1 / units[j]
            for i in range(len(strip)):
                own[i] = factor * strip[i, j]


@helper
def _four(values: Array, first: int, length: int) -> tuple[Array, Array, Array, Array]:
    own = values[first * length :]
    return own, own[length:], own[2 * length :], own[3 * length :]


@summing
def _four_dots(values: Array, first: int, x: Array) -> tuple[float, float, float, float]:
    a, b, c, d = _four(values, first, len(x))
    p = q = r = s = 0.0
    for i in range(len(x)):
        p, q, r, s = p + a[i] * x[i], q + b[i] * x[i], r + c[i] * x[i], s + d[i] * x[i]
    return p, q, r, s


@kernel
def _times(blocks: Addresses, rows: Ints, columns: Ints, x: Floats, y: OutFloats) -> None:
    for k in range(len(blocks)):
        own, given = y[rows[k] : rows[k + 1]], x[columns[k] : columns[k + 1]]
        last = len(given) - 1
        for i in range(len(own)):
            own[i] = 0.0
        for j in range(0, len(given), _AT_ONCE):
            a, b, c, d = _four(singles_at(blocks[k]), j, len(own))
            p, q = given[j], given[min(j + 1, last)]
            r, s = given[min(j + 2, last)], given[min(j + 3, last)]
            for i in range(len(own)):
                own[i] = own[i] + p * a[i] + q * b[i] + r * c[i] + s * d[i]


@kernel
def _rows_times(blocks: Addresses, rows: Ints, columns: Ints, x: Table, y: OutTable) -> None:
    for k in range(len(blocks)):
        for r in range(len(x)):
            own, given = y[r, columns[k] : columns[k + 1]], x[r, rows[k] : rows[k + 1]]
            for j in range(0, len(own), _AT_ONCE):
                sums = _four_dots(singles_at(blocks[k]), j, given)
                for more in range(min(_AT_ONCE, len(own) - j)):
                    own[j + more] = sums[more]
