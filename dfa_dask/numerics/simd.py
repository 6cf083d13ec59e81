"""Explicit float32 and float64 vectors for numba kernels.

LLVM splits these into whatever registers the processor has (AVX-512, AVX2, NEON), so the kernels do
not depend on the auto-vectoriser's mood. A vector read from an array has that array's type, and its
`width` must be a constant. Arrays are C-contiguous, and no bound is checked. They are addressed by
flat position `at`, or by `slot`, which reads the array as a run of whole vectors: at = slot * width.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model
from numpy.typing import DTypeLike, NDArray

# Typed loosely: callers leave out the first argument, which numba supplies.
intrinsic: Any = extending.intrinsic

_ELEMENTS, _INT = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}, ir.IntType(32)
_CACHE_LINE = 64  # bytes
# 2**f on [-1/2, 1/2], to float32 rounding.
_POWER_OF_TWO = np.polynomial.Chebyshev.interpolate(np.exp2, 5, [-0.5, 0.5]).convert(
    kind=np.polynomial.Polynomial, domain=[-1, 1]
)
_EXPONENT_LIMIT = 100.0  # leaves room to sum and weight without overflow or denormals
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest integer in the low bits


def aligned_zeros(count: int, dtype: DTypeLike) -> NDArray:
    """Scratch space, placed so that no load straddles two cache lines."""
    size = np.dtype(dtype).itemsize
    spare = np.zeros(count + _CACHE_LINE // size, dtype)
    first = -spare.ctypes.data % _CACHE_LINE // size
    return spare[first : first + count]


class Vector(types.Type):
    def __init__(self, width: int, dtype: Any = types.float32) -> None:
        self.width, self.dtype = width, dtype
        super().__init__(name=f"{dtype}x{width}")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(_ELEMENTS[self.dtype], self.width)

    @property
    def alignment(self) -> int:
        return self.dtype.bitwidth // 8


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _data(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    return context.make_array(array_type)(context, builder, array).data


def _address(context: Any, builder: Any, array_type: Any, array: Any, at: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(_data(context, builder, array_type, array), [at]), vector.as_pointer())


def _slot_address(context: Any, builder: Any, array_type: Any, array: Any, slot: Any, vector: Any) -> Any:
    return builder.gep(builder.bitcast(_data(context, builder, array_type, array), vector.as_pointer()), [slot])


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    name = f"llvm.fmuladd.v{a.type.count}{a.type.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
    return builder.call(function, [a, b, c])


def _lanes(numbers: Any) -> Any:
    return ir.Constant(ir.VectorType(_INT, len(numbers)), list(numbers))


def _copies(builder: Any, value: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    return builder.shuffle_vector(builder.insert_element(empty, value, _INT(0)), empty, _lanes([0] * count))


def _splat(dtype: Any, width: Any) -> Any:
    vector = Vector(width.literal_value, dtype)
    return vector(dtype, width), lambda context, builder, signature, args: _copies(builder, args[0], vector.width)


def _load(address: Any, array: Any, width: Any) -> Any:
    vector = Vector(width.literal_value, array.dtype)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address(context, builder, array, args[0], args[1], vector.llvm), align=vector.alignment)

    return vector(array, types.intp, width), build


def _store(address: Any, array: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], address(context, builder, array, args[0], args[1], vector.llvm), align=vector.alignment)

    return (types.void(array, types.intp, vector), build) if array.dtype == vector.dtype else None


@intrinsic(prefer_literal=True)
def splat(_: Any, value: Any, width: Any) -> Any:
    """`width` copies of a number, as float32."""
    return _splat(types.float32, width)


@intrinsic(prefer_literal=True)
def splat64(_: Any, value: Any, width: Any) -> Any:
    return _splat(types.float64, width)


@intrinsic(prefer_literal=True)
def broadcast(_: Any, array: Any, at: Any, width: Any) -> Any:
    """`width` copies of one element."""
    vector = Vector(width.literal_value, array.dtype)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = builder.load(_address(context, builder, array, args[0], args[1], vector.llvm.element))
        return _copies(builder, element, vector.width)

    return vector(array, types.intp, width), build


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, at: Any, width: Any) -> Any:
    return _load(_address, array, width)


@intrinsic(prefer_literal=True)
def load_slot(_: Any, array: Any, slot: Any, width: Any) -> Any:
    return _load(_slot_address, array, width)


@intrinsic
def store(_: Any, array: Any, at: Any, value: Any) -> Any:
    return _store(_address, array, value)


@intrinsic
def store_slot(_: Any, array: Any, slot: Any, value: Any) -> Any:
    return _store(_slot_address, array, value)


@intrinsic
def add_to_doubles(_: Any, array: Any, at: Any, value: Any) -> Any:
    """Add a vector to a float64 array, so that long sums keep their digits."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = Vector(value.width, types.float64).llvm
        address = _address(context, builder, array, args[0], args[1], wide)
        builder.store(builder.fadd(builder.load(address, align=8), builder.fpext(args[2], wide)), address, align=8)

    return (types.void(array, types.intp, value), build) if array.dtype == types.float64 else None


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""
    return a(a, a, a), lambda context, builder, signature, args: _fma(builder, *args)


@intrinsic
def times(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fmul(*args)


@intrinsic
def minus(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fsub(*args)


@intrinsic
def dot(_: Any, a: Any, b: Any) -> Any:
    """The sum of a * b across the lanes, whose number must be a power of two."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total, half = builder.fmul(*args), a.width // 2
        while half:
            low = builder.shuffle_vector(total, total, _lanes(range(half)))
            high = builder.shuffle_vector(total, total, _lanes(range(half, 2 * half)))
            total, half = builder.fadd(low, high), half // 2
        return builder.extract_element(total, _INT(0))

    return a.dtype(a, a), build


@intrinsic(prefer_literal=True)
def dot_slots(_: Any, first: Any, first_slot: Any, second: Any, second_slot: Any, count: Any, width: Any) -> Any:
    """Lane by lane, the sum of `count` products of consecutive vectors."""
    vector = Vector(width.literal_value, first.dtype)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left = _slot_address(context, builder, first, args[0], args[1], vector.llvm)
        right = _slot_address(context, builder, second, args[2], args[3], vector.llvm)
        total = cgutils.alloca_once_value(builder, ir.Constant(vector.llvm, [0.0] * vector.width))
        with cgutils.for_range(builder, args[4]) as loop:
            a, b = (builder.load(builder.gep(side, [loop.index]), align=vector.alignment) for side in (left, right))
            product = builder.fmul(a, b, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        return builder.load(total)

    signature = vector(first, types.intp, second, types.intp, types.intp, width)
    return (signature, build) if first.dtype == second.dtype else None


@intrinsic
def exp2(_: Any, power: Any) -> Any:
    """2**x for float32, level beyond ±100."""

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

    return (power(power), build) if power.dtype == types.float32 else None
