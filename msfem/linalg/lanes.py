"""Weighted sums of rows, held in vector registers; numba's own loops keep them in memory."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from msfem.arrays import Array
from msfem.compiled import helper


def _combining(count: int, lanes: int) -> Any:
    """Return `combine` for a range of columns that `count` vectors cover; the last may overlap."""
    vector, fused = ir.VectorType(ir.DoubleType(), lanes), ["contract"]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def item(of: Any, index: Any) -> Any:
            stride = builder.extract_value(of.strides, 0)
            return cgutils.pointer_add(builder, of.data, builder.mul(index, stride))

        def scaled(number: Any, place: Any) -> Any:
            first = builder.insert_element(vector(None), number, start.type(0))
            every = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)(None))
            return builder.fmul(every, builder.load(place, align=8), flags=fused)

        def part(row: Any, k: int) -> Any:
            back = builder.sub(end, end.type(lanes))
            column = back if k == count - 1 else builder.add(start, start.type(k * lanes))
            return builder.bitcast(builder.gep(row, [column]), vector.as_pointer())

        given = zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True)
        target, base, weights, rows, x = (
            context.make_array(kind)(context, builder, value) for kind, value in given
        )
        keep, factor, start, end = values[1:]
        sums = [cgutils.alloca_once_value(builder, vector([0.0] * lanes)) for _ in range(count)]
        with cgutils.for_range(builder, weights.nitems) as loop:
            row = item(x, builder.zext(builder.load(item(rows, loop.index)), start.type))
            weight = builder.load(item(weights, loop.index))
            for k, total in enumerate(sums):
                term = scaled(weight, part(row, k))
                builder.store(builder.fadd(builder.load(total), term, flags=fused), total)
        # All is read before anything is written, as parts overlap and the base may be the target.
        results = [
            builder.fadd(scaled(keep, part(base.data, k)), scaled(factor, total), flags=fused)
            for k, total in enumerate(sums)
        ]
        for k, result in enumerate(results):
            builder.store(result, part(target.data, k), align=8)
        return context.get_dummy_value()

    def typed(_: Any, arrays: Any, keep: Any, factor: Any, start: Any, end: Any) -> Any:
        return types.void(arrays, *[types.float64] * 2, *[types.int64] * 2), generate

    return intrinsic(typed)


_up_to_32, _up_to_24, _up_to_16, _up_to_8, _one = map(_combining, (4, 3, 2, 2, 1), (8, 8, 8, 4, 1))


@helper
def combine(
    target: Array, base: Array, weights: Array, rows: Array, x: Array, keep: float, factor: float
) -> None:
    """Set target = keep · base + factor · Σⱼ weights[j] · x[rows[j]].

    The target, the base and the rows of x are contiguous, and `rows` has 32 bits.
    """
    arrays = target, base, weights, rows, x
    start, width = np.int64(0), np.int64(len(target))
    while start < width:
        left = width - start
        # Single columns are slow, so a range leaves at least four.
        end = start + (1 if left < 4 else left if left <= 32 else 32 if left >= 36 else 24)
        if end - start > 24:
            _up_to_32(arrays, keep, factor, start, end)
        elif end - start > 16:
            _up_to_24(arrays, keep, factor, start, end)
        elif end - start > 8:
            _up_to_16(arrays, keep, factor, start, end)
        elif end - start > 1:
            _up_to_8(arrays, keep, factor, start, end)
        else:
            _one(arrays, keep, factor, start, end)
        start = end
