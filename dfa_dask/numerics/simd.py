"""Explicit float32 vectors for numba kernels.

LLVM splits these into whatever registers the processor has (AVX-512, AVX2, NEON), so the kernels do
not depend on the auto-vectoriser's mood. Arrays are C-contiguous and addressed by flat position.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

# Typed loosely: callers leave out the first argument, which numba supplies.
intrinsic: Any = extending.intrinsic

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
# 2**f on [-1/2, 1/2], to float32 rounding.
_POWER_OF_TWO = np.polynomial.Chebyshev.interpolate(np.exp2, 5, [-0.5, 0.5]).convert(
    kind=np.polynomial.Polynomial, domain=[-1, 1]
)
_EXPONENT_LIMIT = 100.0  # leaves room to sum and weight without overflow or denormals
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest integer in the low bits


class Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"float32x{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.width))


def _address(context: Any, builder: Any, array_type: Any, array: Any, at: Any, vector: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), vector.as_pointer())


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    signature = ir.FunctionType(a.type, [a.type] * 3)
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.v{a.type.count}f32")
    return builder.call(function, [a, b, c])


def _lanes(numbers: Any) -> Any:
    return ir.Constant(ir.VectorType(_INT, len(numbers)), list(numbers))


def _copies(builder: Any, value: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(_FLOAT, count), ir.Undefined)
    return builder.shuffle_vector(builder.insert_element(empty, value, _INT(0)), empty, _lanes([0] * count))


@intrinsic(prefer_literal=True)
def splat(_: Any, value: Any, width: Any) -> Any:
    """`width` copies of a number."""
    count = width.literal_value

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _copies(builder, args[0], count)

    return Vector(count)(types.float32, width), build


@intrinsic(prefer_literal=True)
def broadcast(_: Any, array: Any, at: Any, width: Any) -> Any:
    """`width` copies of one element."""
    count = width.literal_value

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _copies(builder, builder.load(_address(context, builder, array, args[0], args[1], _FLOAT)), count)

    return Vector(count)(array, types.intp, width), build


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, at: Any, width: Any) -> Any:
    count = width.literal_value

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(_FLOAT, count)
        return builder.load(_address(context, builder, array, args[0], args[1], vector), align=4)

    return Vector(count)(array, types.intp, width), build


@intrinsic
def store(_: Any, array: Any, at: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], args[2].type), align=4)

    return types.void(array, types.intp, value), build


@intrinsic
def add_to_doubles(_: Any, array: Any, at: Any, value: Any) -> Any:
    """Add a vector to a float64 array, so that long sums keep their digits."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.VectorType(ir.DoubleType(), value.width)
        address = _address(context, builder, array, args[0], args[1], wide)
        widened = ir.instructions.CastInstr(builder.block, "fpext", args[2], wide)
        builder._insert(widened)
        builder.store(builder.fadd(builder.load(address, align=8), widened), address, align=8)

    return types.void(array, types.intp, value), build


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""
    return a(a, b, c), lambda context, builder, signature, args: _fma(builder, *args)


@intrinsic
def times(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, args: builder.fmul(*args)


@intrinsic
def dot(_: Any, a: Any, b: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total, half = builder.fmul(*args), a.width // 2
        while half:
            low = builder.shuffle_vector(total, total, _lanes(range(half)))
            high = builder.shuffle_vector(total, total, _lanes(range(half, 2 * half)))
            total, half = builder.fadd(low, high), half // 2
        return builder.extract_element(total, _INT(0))

    return types.float32(a, b), build


@intrinsic
def exp2(_: Any, power: Any) -> Any:
    """2**x, level beyond ±100."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x = args[0]
        integers = ir.VectorType(_INT, power.width)

        def constant(value: float) -> Any:
            return ir.Constant(x.type, [float(value)] * power.width)

        for comparison, limit in (("<", constant(_EXPONENT_LIMIT)), (">", constant(-_EXPONENT_LIMIT))):
            x = builder.select(builder.fcmp_ordered(comparison, x, limit), x, limit)
        shifted = builder.fadd(x, constant(_ROUNDER))
        fraction = builder.fsub(x, builder.fsub(shifted, constant(_ROUNDER)))
        value = constant(_POWER_OF_TWO.coef[-1])
        for coefficient in _POWER_OF_TWO.coef[-2::-1]:
            value = _fma(builder, value, fraction, constant(coefficient))
        exponent = builder.shl(builder.bitcast(shifted, integers), _lanes([23] * power.width))
        return builder.bitcast(builder.add(builder.bitcast(value, integers), exponent), x.type)

    return power(power), build
