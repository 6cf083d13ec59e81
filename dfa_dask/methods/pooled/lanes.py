"""Explicit float64 vectors for numba kernels. A C-contiguous array is read as a run of such vectors."""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

# Typed loosely: callers leave out the first argument, which numba supplies.
intrinsic: Any = extending.intrinsic

LANES = 16  # four AVX2 registers: enough independent sums to hide a multiplication's latency
_VECTOR, _INT = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)


class Doubles(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float64x{LANES}")


@register_model(Doubles)
class _DoublesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, doubles: Doubles) -> None:
        super().__init__(manager, doubles, _VECTOR)


def _address(context: Any, builder: Any, array_type: Any, array: Any, slot: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [slot])


@intrinsic
def splat(_: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty, first = ir.Constant(_VECTOR, ir.Undefined), ir.Constant(ir.VectorType(_INT, LANES), [0] * LANES)
        return builder.shuffle_vector(builder.insert_element(empty, args[0], _INT(0)), empty, first)

    return Doubles()(types.float64), build


@intrinsic
def load(_: Any, array: Any, slot: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=8)

    return Doubles()(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, slot: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=8)

    return types.void(array, types.intp, value), build


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64"), args)

    return a(a, b, c), build


@intrinsic
def times(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, args: builder.fmul(*args)


@intrinsic
def minus(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, args: builder.fsub(*args)


@intrinsic
def dot(_: Any, first: Any, first_slot: Any, second: Any, second_slot: Any, count: Any) -> Any:
    """The sum of `count` products of consecutive vectors."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = _address(context, builder, first, *args[:2]), _address(context, builder, second, *args[2:4])
        total = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, [0.0] * LANES))
        with cgutils.for_range(builder, args[4]) as loop:
            a, b = (builder.load(builder.gep(side, [loop.index]), align=8) for side in (left, right))
            product = builder.fmul(a, b, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        return builder.load(total)

    return Doubles()(first, types.intp, second, types.intp, types.intp), build
