"""Many arrays as one argument of a kernel, with no copy.

A call for each coarse cell would take the GIL back each time, and threads would wait for it.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from msfem.arrays import Array
from msfem.compiled import array_at


class PointerTable:
    """Contiguous arrays of one type: `float64`, `int64`, or `int32` for indices.

    Attributes:
        table: The address and size of each, as `Addresses` for a kernel; valid while this lives.
    """

    def __init__(self, arrays: Iterable[Array], dtype: Any) -> None:
        self._arrays, self._dtype = [np.ascontiguousarray(each, dtype) for each in arrays], dtype
        rows = [(each.ctypes.data, each.size) for each in self._arrays]
        self.table = np.array(rows, np.int64).reshape(-1, 2)

    def __reduce__(self) -> tuple[type, tuple[list[Array], Any]]:
        return PointerTable, (self._arrays, self._dtype)


def _reader(dtype: Any) -> Any:
    """Return a function for kernels, from a row of a `PointerTable` to its array, flattened."""
    kind = types.Array(dtype, 1, "C", readonly=True)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row = context.make_array(signature.args[0])(context, builder, values[0])
        address, size = (builder.load(builder.gep(row.data, [row.nitems.type(k)])) for k in (0, 1))
        data = builder.inttoptr(address, cgutils.voidptr_t)
        return array_at(context, builder, kind, data, (size, size.type(1)))

    return intrinsic(lambda _, row: (kind(row), generate))


floats_at, ints_at, indices_at = map(_reader, (types.float64, types.int64, types.uint32))
