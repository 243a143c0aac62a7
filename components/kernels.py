"""How kernels are compiled, and the two fast operations that they would otherwise need `fastmath` for.

No kernel uses `fastmath`. Numba compiles shared pieces, such as the product of complex numbers, once in a process,
with the flags of whichever kernel needs them first. Results would then depend on what had been compiled before, and a
replay or a sweep's worker would differ from the run in the last bits.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .arrays import Floats

compiled = numba.njit(cache=True, error_model="numpy")

_LANES = 16


def _fused(builder: Any, suffix: str, *operands: Any) -> Any:
    """Emit a * b + c, as one instruction where the processor has it."""
    kind = operands[0].type
    function = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind] * 3), f"llvm.fmuladd.{suffix}"
    )
    return builder.call(function, operands)


@intrinsic
def _multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return _fused(builder, "f64", *operands)

    return types.float64(types.float64, types.float64, types.float64), emit


@compiled
def add_product(total: complex, a: complex, b: complex) -> complex:
    """total + a b, in four instructions."""
    return complex(
        _multiply_add(a.real, b.real, _multiply_add(-a.imag, b.imag, total.real)),
        _multiply_add(a.real, b.imag, _multiply_add(a.imag, b.real, total.imag)),
    )


@intrinsic
def _dot_of_blocks(_: Any, a: Any, b: Any, blocks: Any) -> Any:
    """The dot product of the first `blocks` times `_LANES` elements, summed lane by lane and then in halves."""
    if not all(array.dtype == types.float64 and array.layout == "C" for array in (a, b)):
        return None

    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        block = ir.VectorType(ir.DoubleType(), _LANES)
        starts = [
            builder.bitcast(context.make_array(kind)(context, builder, array).data, block.as_pointer())
            for kind, array in zip((a, b), operands, strict=False)
        ]
        sums = cgutils.alloca_once_value(builder, block([0.0] * _LANES))
        with cgutils.for_range(builder, operands[2]) as loop:
            factors = [builder.load(builder.gep(start, [loop.index]), align=8) for start in starts]
            builder.store(_fused(builder, f"v{_LANES}f64", *factors, builder.load(sums)), sums)
        vector = builder.load(sums)
        lanes = [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(_LANES)]
        while half := len(lanes) // 2:
            lanes = list(map(builder.fadd, lanes[:half], lanes[half:]))
        return lanes[0]

    return types.float64(a, b, types.intp), emit


@numba.njit(cache=True, forceinline=True)
def dot(a: Floats, b: Floats) -> float:
    """The dot product of `a` with the start of `b`. Unlike BLAS's, it sums in one order on any number of threads."""
    blocks = len(a) // _LANES
    total: float = _dot_of_blocks(a, b, blocks)
    for i in range(np.uint64(blocks * _LANES), np.uint64(len(a))):
        total += a[i] * b[i]
    return total
