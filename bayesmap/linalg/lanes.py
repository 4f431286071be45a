"""Eight floats as one value in a kernel.

LLVM maps them to the processor's vector registers, whatever their width. A loop that it vectorizes by itself starts
with checks and ends with scalar code, which cost more than the work when the loop is short.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.datamodel.models import PrimitiveModel
from numba.core.types.abstract import Type
from numba.extending import intrinsic, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_LANES = type("Lanes", (Type,), {})("lanes")
Intrinsic = tuple[object, Callable]


@register_model(type(_LANES))
class _Model(PrimitiveModel):
    def __init__(self, manager: object, kind: Type) -> None:
        super().__init__(manager, kind, _VECTOR)


def aligned_zeros(size: int) -> np.ndarray:
    """Zeros whose lanes each lie in one line of the cache."""
    room = np.zeros(size + WIDTH)
    return room[-room.ctypes.data // room.itemsize % WIDTH :][:size]


def _pointer(context: Any, builder: Any, kind: Type, array: object, place: object) -> object:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [place]), _VECTOR.as_pointer())


def _spread(builder: Any, number: object) -> object:
    first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


@intrinsic
def load(typing_context: object, array: Type, place: Type) -> Intrinsic:
    """The lanes of a contiguous array that start at a place."""

    def generate(context: Any, builder: Any, signature: object, values: list[object]) -> object:
        return builder.load(_pointer(context, builder, array, *values), align=8)

    return _LANES(array, types.int64), generate


@intrinsic
def store(typing_context: object, array: Type, place: Type, lanes: Type) -> Intrinsic:
    def generate(context: Any, builder: Any, signature: object, values: list[object]) -> object:
        builder.store(values[2], _pointer(context, builder, array, *values[:2]), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _LANES), generate


@intrinsic
def times(typing_context: object, lanes: Type, number: Type) -> Intrinsic:
    def generate(context: Any, builder: Any, signature: object, values: list[object]) -> object:
        return builder.fmul(values[0], _spread(builder, values[1]))

    return _LANES(_LANES, types.float64), generate


@intrinsic
def minus(typing_context: object, total: Type, lanes: Type, number: Type) -> Intrinsic:
    """total - lanes * number, in one rounding if the processor can."""

    def generate(context: Any, builder: Any, signature: object, values: list[object]) -> object:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{WIDTH}f64")
        return builder.call(fused, [builder.fneg(values[1]), _spread(builder, values[2]), values[0]])

    return _LANES(_LANES, _LANES, types.float64), generate
