"""SciPy's BLAS for kernels, on blocks whose rows are contiguous.

Kernels get the routines' addresses as an argument, since compiled code on disk may hold none.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from msfem.arrays import Array
from msfem.compiled import helper

BLAS = np.array(
    [get_cython_function_address("scipy.linalg.cython_blas", name) for name in ("dgemm", "dtrsm")]
)
# BLAS reads columns, so it sees each block transposed: sides and triangles change places.
LOWER_LEFT, UPPER_RIGHT = (tuple(map(ord, code)) for code in ("RUU", "LLN"))
_PLAIN = ord("N")
_intrinsic: Any = intrinsic  # its callers leave out the first argument


@_intrinsic
def _fortran(_: Any, address: Any, arguments: Any) -> Any:
    """Call a routine with each of a tuple of arguments by reference."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        given = cgutils.unpack_tuple(builder, values[1])
        for kind, value in zip(signature.args[1], given, strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        routine = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(values[0], routine.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.void(address, arguments), generate


@_intrinsic
def block(_: Any, storage: Any, start: Any, rows: Any, columns: Any) -> Any:
    """The matrix that lies in a flat array from `start` on; `reshape` costs far more to call."""
    kind = types.Array(types.float64, 2, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flat = context.make_array(storage)(context, builder, values[0])
        matrix = context.make_array(kind)(context, builder)
        strides = [builder.mul(values[3], flat.itemsize), flat.itemsize]
        data = builder.gep(flat.data, [values[1]])
        layout = {"shape": list(values[2:]), "strides": strides, "itemsize": flat.itemsize}
        context.populate_array(matrix, data=data, meminfo=None, **layout)
        return matrix._getvalue()

    return kind(storage, types.int64, types.int64, types.int64), generate


@helper
def subtract_product(blas: Array, c: Array, a: Array, b: Array) -> None:
    """c −= a b."""
    if c.size and a.size:
        plain, m, n, k = np.uint8(_PLAIN), np.int32(len(c)), np.int32(c.shape[1]), np.int32(len(b))
        lda, ldb = np.int32(a.strides[0] // 8), np.int32(b.strides[0] // 8)
        ldc = np.int32(c.strides[0] // 8)
        _fortran(blas[0], (plain, plain, n, m, k, -1.0, b, ldb, a, lda, 1.0, c, ldc))


@helper
def divide(blas: Array, b: Array, lu: Array, how: tuple[int, ...]) -> None:
    """b becomes L⁻¹b or b U⁻¹, where `lu` holds U, and L without its unit diagonal."""
    if b.size:
        side, triangle, unit = np.uint8(how[0]), np.uint8(how[1]), np.uint8(how[2])
        m, n = np.int32(len(b)), np.int32(b.shape[1])
        lda, ldb = np.int32(lu.strides[0] // 8), np.int32(b.strides[0] // 8)
        _fortran(blas[1], (side, triangle, np.uint8(_PLAIN), unit, n, m, 1.0, lu, lda, b, ldb))
