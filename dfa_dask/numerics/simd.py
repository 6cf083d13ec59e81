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
# log(1 + f) / f, likewise, for 1 + f between the roots of 1/2 and 2.
_LOG_RATIO = np.polynomial.Chebyshev.interpolate(lambda f: np.log1p(f) / f, 8, [0.5**0.5 - 1, 2**0.5 - 1]).convert(
    kind=np.polynomial.Polynomial, domain=[-1, 1]
)
_ROOT_HALF_BITS = int(np.float32(0.5**0.5).view(np.int32))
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
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start fetching an element into the cache. A position outside the array does no harm."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, args[0], args[1], ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])  # for reading, to keep, and as data

    return types.void(array, types.intp), build


@intrinsic
def transpose_rows(_: Any, table: Any, starts: Any, first: Any, column: Any, out: Any, at: Any, stride: Any) -> Any:
    """For 8 values of k and 16 of n: out[at + k * stride + n] = table[starts[first + n] + column + k]."""
    half, whole = Vector(8, table.dtype), Vector(16, table.dtype)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def row(n: int) -> Any:
            position = builder.add(args[2], args[2].type(n))
            start = builder.load(_address(context, builder, starts, args[1], position, args[2].type))
            address = _address(context, builder, table, args[0], builder.add(start, args[3]), half.llvm)
            return builder.load(address, align=half.alignment)

        vectors = [builder.shuffle_vector(row(n), row(n + 8), _lanes(range(16))) for n in range(8)]
        zips = [
            _lanes([side + low + n + other for side in (0, 8) for n in range(4) for other in (0, 16)]) for low in (0, 4)
        ]
        for _ in range(3):  # three perfect shuffles transpose each half's 8 x 8
            vectors = [builder.shuffle_vector(vectors[n], vectors[n + 4], lanes) for n in range(4) for lanes in zips]
        for k, vector in enumerate(vectors):
            position = builder.add(args[5], builder.mul(args[6], args[6].type(k)))
            builder.store(vector, _address(context, builder, out, args[4], position, whole.llvm), align=half.alignment)

    signature = types.void(table, starts, types.intp, types.intp, out, types.intp, types.intp)
    return (signature, build) if table.dtype == out.dtype and starts.dtype == types.intp else None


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
def over(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fdiv(*args)


@intrinsic
def plus(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fadd(*args)


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return a(a, a), build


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


def _filled(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [float(value)] * like.type.count)


def _polynomial(builder: Any, coefficients: Any, x: Any) -> Any:
    value = _filled(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = _fma(builder, value, x, _filled(x, coefficient))
    return value


def _exp2(builder: Any, x: Any) -> Any:
    integers = ir.VectorType(_INT, x.type.count)
    for comparison, limit in (("<", _filled(x, _EXPONENT_LIMIT)), (">", _filled(x, -_EXPONENT_LIMIT))):
        x = builder.select(builder.fcmp_ordered(comparison, x, limit), x, limit)
    shifted = builder.fadd(x, _filled(x, _ROUNDER))
    value = _polynomial(builder, _POWER_OF_TWO.coef, builder.fsub(x, builder.fsub(shifted, _filled(x, _ROUNDER))))
    exponent = builder.shl(builder.bitcast(shifted, integers), _lanes([23] * x.type.count))
    return builder.bitcast(builder.add(builder.bitcast(value, integers), exponent), x.type)


def _one_minus_exp(builder: Any, x: Any) -> Any:
    series = _polynomial(builder, [0, 1, -1 / 2, 1 / 6, -1 / 24, 1 / 120, -1 / 720], x)
    plain = builder.fsub(_filled(x, 1), _exp2(builder, builder.fmul(x, _filled(x, -1 / np.log(2)))))
    return builder.select(builder.fcmp_ordered("<", x, _filled(x, 0.25)), series, plain)


def _log1p(builder: Any, x: Any) -> Any:
    """1 + x = 2**n (1 + f), with 1 + f between the roots of 1/2 and 2. Where n is 0, f is x itself."""
    width, one = x.type.count, _filled(x, 1)
    bits = builder.bitcast(builder.fadd(x, one), ir.VectorType(_INT, width))
    n = builder.ashr(builder.sub(bits, _lanes([_ROOT_HALF_BITS] * width)), _lanes([23] * width))
    scaled = builder.bitcast(builder.sub(bits, builder.shl(n, _lanes([23] * width))), x.type)
    f = builder.select(builder.icmp_signed("==", n, _lanes([0] * width)), x, builder.fsub(scaled, one))
    near_one = builder.fmul(f, _polynomial(builder, _LOG_RATIO.coef, f))
    return _fma(builder, builder.sitofp(n, x.type), _filled(x, np.log(2)), near_one)


def _of_float32(vector: Any, function: Any) -> Any:
    if vector.dtype != types.float32:
        return None
    return vector(vector), lambda context, builder, signature, args: function(builder, args[0])


@intrinsic
def exp2(_: Any, power: Any) -> Any:
    """2**x for float32, level beyond ±100."""
    return _of_float32(power, _exp2)


@intrinsic
def one_minus_exp(_: Any, value: Any) -> Any:
    """1 - exp(-x) for float32 x ≥ 0, however small."""
    return _of_float32(value, _one_minus_exp)


@intrinsic
def log1p(_: Any, value: Any) -> Any:
    """log(1 + x) for finite float32 x ≥ 0, however small."""
    return _of_float32(value, _log1p)
