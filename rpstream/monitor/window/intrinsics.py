"""Two steps for kernels that numba would not compile to the processor's own instructions. Neither checks its bounds."""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16


@intrinsic
def _move_within(typing: Any, array: Any, source: Any, target: Any, count: Any) -> Any:
    """`array[target : target + count] = array[source : source + count]`, with no copy between."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        origin, destination = (builder.gep(data, [place]) for place in arguments[1:3])
        cgutils.raw_memmove(builder, destination, origin, arguments[3], array.dtype.bitwidth // 8)

    return numba.void(array, numba.int64, numba.int64, numba.int64), generate


@intrinsic
def _count_under(typing: Any, array: Any, start: Any, bar: Any) -> Any:
    """`(array[start : start + LANES] < bar).sum()`, of float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        vector, indices = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)
        values = builder.load(builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer()), align=4)
        first = builder.insert_element(vector(ir.Undefined), arguments[2], ir.IntType(32)(0))
        under = builder.fcmp_ordered("<", values, builder.shuffle_vector(first, first, indices(None)))
        return builder.zext(builder.ctpop(builder.bitcast(under, ir.IntType(LANES))), ir.IntType(32))

    return numba.uint32(array, numba.int64, numba.float32), generate


move_within = cast(Callable[[np.ndarray, Any, Any, Any], None], _move_within)
count_under = cast(Callable[[np.ndarray, Any, Any], Any], _count_under)
