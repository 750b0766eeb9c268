"""Sixteen floating-point numbers as one value in a Numba kernel.

LLVM maps such a value onto whatever vector registers the processor has. Its own vectoriser leaves loops
as short as a lifting size mostly scalar. The arithmetic is IEEE's, so all processors give the same bits.
`load` and `store` check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from chanest.arrays import Vector
from chanest.jit import kernel

LANES = 16
CACHE_LINE = 64  # bytes


class Lanes(types.Type):
    """Numba's type for `LANES` numbers of one precision."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


@kernel()
def aligned(length: int, dtype: type) -> Vector:
    """An empty array that starts on a cache line, so that no vector of it straddles two."""
    room: Vector = np.empty(length + LANES, dtype)
    skip = -np.int64(room.ctypes.data) % CACHE_LINE // room.itemsize
    return room[skip : skip + length]


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    first = builder.gep(context.make_array(array_type)(context, builder, array).data, [index])
    return builder.bitcast(first, context.get_value_type(Lanes(array_type.dtype)).as_pointer())


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Lanes) -> Any:
    """Change the precision of lanes, or put one number into all of them."""
    vector = context.get_value_type(target)
    if source == target:
        return value
    if isinstance(source, Lanes):
        return (builder.fpext if target.dtype == types.float64 else builder.fptrunc)(value, vector)
    number, index = context.cast(builder, value, source, target.dtype), ir.IntType(32)
    first = builder.insert_element(vector(ir.Undefined), number, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)(None))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index : index + LANES]` of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=array.dtype.bitwidth // 8)

    return Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, values: Any) -> Any:
    """`array[index : index + LANES] = values`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = _convert(context, builder, arguments[2], values, Lanes(array.dtype))
        address = _address(context, builder, array, *arguments[:2])
        builder.store(vector, address, align=array.dtype.bitwidth // 8)

    return types.void(array, types.intp, values), generate


@intrinsic
def single(_: Any, values: Any) -> Any:
    """Lanes in single precision, from other lanes or from one number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _convert(context, builder, arguments[0], values, signature.return_type)

    return Lanes(types.float32)(values), generate


@intrinsic
def clip(_: Any, values: Any, low: Any, high: Any) -> Any:
    """Each lane, held between two numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = arguments[0]
        for comparison, bound, bound_type in zip("><", arguments[1:], (low, high), strict=True):
            bound = _convert(context, builder, bound, bound_type, values)
            result = builder.select(builder.fcmp_ordered(comparison, result, bound), result, bound)
        return result

    return values(values, low, high), generate


@intrinsic
def all_positive(_: Any, values: Any) -> Any:
    """Whether every lane is above zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask = ir.IntType(LANES)
        positive = builder.fcmp_ordered(">", arguments[0], arguments[0].type(None))
        return builder.icmp_unsigned("==", builder.bitcast(positive, mask), mask(-1))

    return types.boolean(values), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """An operator between lanes, or lanes and a number. The result has the precision of the widest lanes."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        result = Lanes(max(side.dtype for side in (left, right) if isinstance(side, Lanes)))

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            sides = zip(arguments, signature.args, strict=True)
            return getattr(builder, instruction)(*(_convert(context, builder, *one, result) for one in sides))

        return result(left, right), generate

    # Numba compares this signature with the lambda's, annotations included.
    @overload(operation)
    def on_lanes(left, right):  # type: ignore[no-untyped-def]
        if isinstance(left, Lanes) or isinstance(right, Lanes):
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
