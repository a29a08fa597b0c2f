"""Dense algebra for kernels, on blocks whose rows are contiguous.

Products are those of SciPy's BLAS. Kernels get its address as an argument, since compiled code
on disk may hold none.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from msfem.arrays import Array
from msfem.compiled import array_at, helper
from msfem.kernel_cache import Address
from msfem.linalg.lanes import combine

GEMM = Address(get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))
PANEL = 48  # the most rows of a triangle
_ROWS = np.arange(PANEL, dtype=np.uint32)
_PATCH = 32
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


def _entry(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """Return the address of an entry of a flattened array."""
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


@_intrinsic
def block(_: Any, storage: Any, start: Any, rows: Any, columns: Any) -> Any:
    """Return the matrix that lies in a flat array from `start` on; `reshape` costs far more."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flat, first, height, width = values
        address = _entry(context, builder, storage, flat, first)
        axes = (height, width), (width, width.type(1))
        return array_at(context, builder, signature.return_type, address, *axes)

    return types.Array(types.float64, 2, "C")(storage, *[types.int64] * 3), generate


@_intrinsic
def line(_: Any, storage: Any, start: Any, step: Any, count: Any) -> Any:
    """Return `count` entries of a flat array, `step` apart from `start`; a slice would divide."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flat, first, stride, length = values
        address = _entry(context, builder, storage, flat, first)
        return array_at(context, builder, signature.return_type, address, (length, stride))

    return storage.copy(layout="A")(storage, *[types.int64] * 3), generate


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring an entry of a flattened array into the cache; it need not exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_entry(context, builder, array, *values), cgutils.voidptr_t)
        options = [ir.IntType(32)(each) for each in (0, 2, 1)]  # to read, into level 2, as data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(each.type for each in options)])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(fetch, [address, *options])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


@helper
def subtract_product(gemm: int, c: Array, a: Array, b: Array) -> None:
    """Subtract a b from c. BLAS reads columns, so it sees each block transposed."""
    if c.size and a.size:
        plain, m, n, k = np.uint8(_PLAIN), np.int32(len(c)), np.int32(c.shape[1]), np.int32(len(b))
        lda, ldb = np.int32(a.strides[0] // 8), np.int32(b.strides[0] // 8)
        ldc = np.int32(c.strides[0] // 8)
        _fortran(gemm, (plain, plain, n, m, k, -1.0, b, ldb, a, lda, 1.0, c, ldc))


@helper
def solve_lower(lower: Array, x: Array, unit: bool) -> None:
    """Overwrite x with L⁻¹x for a lower triangle L. BLAS is far slower for small ones."""
    for i in range(len(lower)):
        scale = 1.0 if unit else 1 / lower[i, i]
        combine(x[i], x[i], lower[i, :i], _ROWS, x, scale, -scale)


@helper
def transpose(block: Array, into: Array) -> None:
    """Copy a block's columns into the rows of another."""
    for i in range(len(block)):
        for j in range(len(into)):
            into[j, i] = block[i, j]


@helper
def mirror(square: Array) -> None:
    """Copy the upper half of a square block into the lower, in patches that fit the cache."""
    for rows in range(0, len(square), _PATCH):
        for columns in range(0, rows + 1, _PATCH):
            for i in range(rows, min(rows + _PATCH, len(square))):
                for j in range(columns, min(columns + _PATCH, i)):
                    square[np.uint32(i), np.uint32(j)] = square[np.uint32(j), np.uint32(i)]
