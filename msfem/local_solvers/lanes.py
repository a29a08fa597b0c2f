"""Weighted sums of rows, held in vector registers; numba's own loops keep them in memory."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from msfem.arrays import Array
from msfem.compiled import helper


def _summing(lanes: int) -> Any:
    """`sum_rows` for the `lanes` columns from `column` on."""
    vector = ir.VectorType(ir.DoubleType(), lanes)

    def typed(_: Any, weights: Any, rows: Any, x: Any, column: Any, sums: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            weight, row, table, result = (
                context.make_array(signature.args[k])(context, builder, values[k])
                for k in (0, 1, 2, 4)
            )

            def lanes_at(array: Any, start: Any) -> Any:
                pointer = builder.gep(array.data, [builder.add(start, values[3])])
                return builder.bitcast(pointer, vector.as_pointer())

            total = cgutils.alloca_once_value(builder, vector([0.0] * lanes))
            width, zero = builder.extract_value(table.shape, 1), values[3].type(0)
            with cgutils.for_range(builder, weight.nitems) as loop:
                factor, number = (
                    builder.load(builder.gep(a.data, [loop.index])) for a in (weight, row)
                )
                factors = builder.insert_element(vector(None), factor, zero)
                factors = builder.shuffle_vector(
                    factors, factors, ir.VectorType(ir.IntType(32), lanes)(None)
                )
                entries = builder.load(
                    lanes_at(table, builder.mul(builder.zext(number, zero.type), width)), align=8
                )
                term = builder.fmul(factors, entries, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
            builder.store(builder.load(total), lanes_at(result, zero), align=8)
            return context.get_dummy_value()

        return types.void(weights, rows, x, types.int64, sums), generate

    return intrinsic(typed)


_sum_16, _sum_4, _sum_1 = map(_summing, (16, 4, 1))


@helper
def sum_rows(weights: Array, rows: Array, x: Array, sums: Array) -> None:
    """sums = Σⱼ weights[j] · x[rows[j]]. All arrays are contiguous, and `rows` has 32 bits."""
    width = np.int64(len(sums))
    column = 0
    while column < width:  # the last lanes overlap those before, and give them the same sums again
        if width >= 16 and width - column > 8:
            _sum_16(weights, rows, x, min(column, width - 16), sums)
            column += 16
        elif width >= 4:
            _sum_4(weights, rows, x, min(column, width - 4), sums)
            column += 4
        else:
            _sum_1(weights, rows, x, column, sums)
            column += 1
