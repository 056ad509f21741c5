"""The pixels of one tile as a vector of doubles, for compiled kernels."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

_VECTOR = ir.VectorType(ir.DoubleType(), 16)
_INDEX = ir.IntType(32)


class _TileLanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="TileLanes")


_LANES = _TileLanes()


@register_model(_TileLanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _TileLanes) -> None:
        super().__init__(manager, lanes, _VECTOR)


@intrinsic
def zeros(typing: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR(None)


@intrinsic
def load(typing: Any, array: Any, start: Any, step: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        data = builder.gep(data, [values[1]], inbounds=True)
        if array.dtype == types.float64:
            return builder.load(builder.bitcast(data, _VECTOR.as_pointer()), align=8)
        vector = ir.VectorType(ir.FloatType(), 16)(None)
        for lane in range(16):
            vector = builder.insert_element(vector, builder.load(data), _INDEX(lane))
            data = builder.gep(data, [values[2]])
        return builder.fpext(vector, _VECTOR)

    return _LANES(array, types.intp, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        data = builder.gep(data, [values[1]], inbounds=True)
        builder.store(values[2], builder.bitcast(data, _VECTOR.as_pointer()), align=8)

    return types.void(array, types.intp, lanes), generate


@intrinsic
def multiply(typing: Any, a: Any, b: Any) -> Any:
    return _LANES(a, b), lambda _, builder, __, values: builder.fmul(*values)


@intrinsic
def add_scaled(typing: Any, a: Any, factor: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), values[1], _INDEX(0))
        repeated = builder.shuffle_vector(first, first, ir.VectorType(_INDEX, 16)(None))
        product = builder.fmul(repeated, values[2], flags=["contract"])
        return builder.fadd(values[0], product, flags=["contract"])

    return _LANES(a, types.float64, b), generate
