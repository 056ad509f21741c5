"""Short vectors of floating-point numbers for compiled kernels.

The compiler vectorises a loop, but will not keep several vectors in registers across one. These
few operations spell that out. They become plain LLVM vector code, so any processor runs them.
Vectors add and multiply with each other and with scalars of their own precision. Arrays must be
contiguous, are indexed as if flat, and are not bounds-checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

_ELEMENTS = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}
_PLACE = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        self.vector = ir.VectorType(_ELEMENTS[dtype], width)
        super().__init__(name=f"Lanes({dtype}, {width})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """Return ``array.flat[index]`` without the cost of allowing for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(builder.gep(data, [values[1]], inbounds=True))

    return array.dtype(array, types.intp), generate


@intrinsic(prefer_literal=True)
def zeros(typing: Any, width: Any) -> Any:
    """Return a vector of `width` single-precision zeros; `width` is a constant."""
    lanes = _Lanes(types.float32, width.literal_value)
    return lanes(width), lambda *_: lanes.vector(None)


@intrinsic
def vector(typing: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Return the vector of four numbers of one precision."""
    lanes = _Lanes(first, 4)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        built = lanes.vector(None)
        for lane, value in enumerate(values):
            built = builder.insert_element(built, value, _PLACE(lane))
        return built

    return lanes(first, first, first, first), generate


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, width: Any) -> Any:
    """Return vector number `index` of an array that is a series of vectors of `width`."""
    lanes = _Lanes(array.dtype, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(_address(builder, data, values[1], lanes), align=4)

    return lanes(array, types.intp, width), generate


@intrinsic(prefer_literal=True)
def gather(typing: Any, array: Any, start: Any, step: Any, width: Any) -> Any:
    """Return the first `width` of ``array.flat[start::step]`` as a vector."""
    lanes = _Lanes(array.dtype, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        vector, address = lanes.vector(None), builder.gep(data, [values[1]], inbounds=True)
        for lane in range(lanes.width):
            vector = builder.insert_element(vector, builder.load(address), _PLACE(lane))
            address = builder.gep(address, [values[2]])
        return vector

    return lanes(array, types.intp, types.intp, width), generate


@intrinsic
def widen(typing: Any, lanes: Any) -> Any:
    """Return a single-precision vector in double precision."""
    wide = _Lanes(types.float64, lanes.width)
    return wide(lanes), lambda _, builder, __, values: builder.fpext(values[0], wide.vector)


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Set vector number `index` of an array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        builder.store(values[2], _address(builder, data, values[1], lanes), align=4)

    return types.void(array, types.intp, lanes), generate


@intrinsic
def add_to(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Add to vector number `index` of an array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        address = _address(builder, data, values[1], lanes)
        added = builder.fadd(builder.load(address, align=4), values[2], flags=["contract"])
        builder.store(added, address, align=4)

    return types.void(array, types.intp, lanes), generate


@intrinsic
def clip(typing: Any, lanes: Any, lower: Any, upper: Any) -> Any:
    """Return a vector held between two others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, low, high = values
        vector = builder.select(builder.fcmp_ordered(">", vector, low), vector, low)
        return builder.select(builder.fcmp_ordered("<", vector, high), vector, high)

    return lanes(lanes, lower, upper), generate


@intrinsic
def fold(typing: Any, lanes: Any) -> Any:
    """Return the sum of a vector's two halves."""
    half = _Lanes(lanes.dtype, lanes.width // 2)
    return half(lanes), lambda _, builder, __, values: _fold(builder, values[0])


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """Return the sum of a vector's lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        while vector.type.count > 1:
            vector = _fold(builder, vector)
        return builder.extract_element(vector, _PLACE(0))

    return lanes.dtype(lanes), generate


def _fold(builder: Any, vector: Any) -> Any:
    half = vector.type.count // 2
    places = (ir.VectorType(_PLACE, half)(list(range(n, n + half))) for n in (0, half))
    return builder.fadd(*(builder.shuffle_vector(vector, vector, part) for part in places))


def _address(builder: Any, data: Any, index: Any, lanes: _Lanes) -> Any:
    vectors = builder.bitcast(data, lanes.vector.as_pointer())
    return builder.gep(vectors, [index], inbounds=True)


def _repeat(builder: Any, scalar: Any, lanes: _Lanes) -> Any:
    first = builder.insert_element(lanes.vector(ir.Undefined), scalar, _PLACE(0))
    places = ir.VectorType(_PLACE, lanes.width)(None)
    return builder.shuffle_vector(first, first, places)


def _define(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, lanes: Any, other: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            right = values[1] if other == lanes else _repeat(builder, values[1], lanes)
            return getattr(builder, instruction)(values[0], right, flags=["contract"])

        return lanes(lanes, other), generate

    def choose(lanes, other):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        if isinstance(lanes, _Lanes) and other in (lanes, lanes.dtype):
            return lambda lanes, other: apply(lanes, other)
        return None

    overload(symbol)(choose)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.mul, "fmul")
