"""A SIMD vector of ``WIDTH`` floats, so that kernels work on many rows at once.

Kernels write ordinary arithmetic on such values, and LLVM lowers it to the widest vector
instructions of the machine. Unlike automatic vectorising, this fixes the order of every sum and
needs no fast-math flags. ``exp`` and ``log`` are polynomials, because the C library's take one
number at a time.

Each position in a vector is a lane. Only compiled code can call the functions marked
``@intrinsic``. Their docstrings say what such a call does; their bodies return its signature
and a function that emits its LLVM code.
"""

import math
import operator
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

# Rows are padded to a multiple of this everywhere, so that a sample can change machines.
MAX_WIDTH = 32


def _has_avx512() -> bool:
    """Return True if the processor that numba compiles for has AVX-512."""
    if config.CPU_FEATURES is not None:
        return "+avx512f" in config.CPU_FEATURES
    with suppress(RuntimeError):  # LLVM cannot tell on every system
        return bool(config.ENABLE_AVX and binding.get_host_cpu_features().get("avx512f"))
    return False


def _width() -> int:
    """Return the number of floats in a vector, which is what four registers hold.

    With more, a kernel's running sums spill to memory, which halves its speed. Either width
    runs on any processor, and ``SKMIX_VECTOR_WIDTH`` lets the tests ask for the other one.
    """
    asked = os.environ.get("SKMIX_VECTOR_WIDTH")
    if not asked:
        return MAX_WIDTH if _has_avx512() else MAX_WIDTH // 2
    if asked not in ("16", "32"):
        raise ValueError(
            f"SKMIX_VECTOR_WIDTH is {asked!r}. Set it to 16 or 32, or unset it."
        )
    return int(asked)


WIDTH = _width()

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_ALLOW_FMA = ("contract",)  # lets LLVM fuse a multiplication and an addition
# Adding this to a small float leaves its nearest integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = 0x4338000000000000  # the bit pattern of ``_ROUNDER``
# log(2) as a sum of two parts, so that a small integer times the first is exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# ``exp`` is 0 from here down. That is far enough above the subnormal numbers, which are slow,
# that products of its results stay clear of them too.
_UNDERFLOW = -600.0


class _Vector(types.Type):
    """numba's type for a vector of ``WIDTH`` floats."""

    def __init__(self) -> None:
        super().__init__(name="skmix.Vector")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """The representation of a ``_Vector`` in LLVM."""

    def __init__(self, manager: Any, vector_type: Any) -> None:
        super().__init__(manager, vector_type, _FLOATS)


_VECTOR = _Vector()


def _floats(value: float) -> Any:
    """Return an LLVM constant with the float ``value`` in every lane."""
    return ir.Constant(_FLOATS, [value] * WIDTH)


def _integers(value: int) -> Any:
    """Return an LLVM constant with the 64-bit integer ``value`` in every lane."""
    return ir.Constant(_INTEGERS, [value] * WIDTH)


def _select_lanes(builder: Any, value: Any, lanes: Sequence[int]) -> Any:
    """Return an LLVM vector of the given ``lanes`` of ``value``, in that order."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(value, value, mask)


def _as_vector(builder: Any, value: Any) -> Any:
    """Return an LLVM vector unchanged, or an LLVM float repeated in every lane."""
    if value.type == _FLOATS:
        return value
    first = builder.insert_element(_floats(0.0), value, ir.IntType(32)(0))
    return _select_lanes(builder, first, [0] * WIDTH)


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    """Return the LLVM vector ``sum(coefficients[i] * x**i)``, computed by Horner's rule."""
    value = _floats(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        product = builder.fmul(value, x, flags=_ALLOW_FMA)
        value = builder.fadd(product, _floats(coefficient), flags=_ALLOW_FMA)
    return value


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    """Compile an operator to an LLVM instruction, for two vectors or a vector and a float."""
    pairs = [(_VECTOR, _VECTOR), (_VECTOR, types.float64), (types.float64, _VECTOR)]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (_as_vector(builder, value) for value in values)
        return getattr(builder, instruction)(left, right, flags=_ALLOW_FMA)

    type_callable(function)(lambda _: lambda a, b: _VECTOR if (a, b) in pairs else None)
    for pair in pairs:
        lower_builtin(function, *pair)(lower)


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return an LLVM pointer to the ``WIDTH`` floats that start at ``array[index]``.

    ``values`` begins with the array and the index. Under ``NUMBA_BOUNDSCHECK``, the last of the
    floats is checked to lie within the array's last axis.
    """
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, values[0])
    index = cgutils.unpack_tuple(builder, values[1]) if array_type.ndim > 1 else [values[1]]
    if context.enable_boundscheck:
        last = [*index[:-1], builder.add(index[-1], index[-1].type(WIDTH - 1))]
        cgutils.get_item_pointer(
            context, builder, array_type, array, last, boundscheck=True
        )
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(pointer, _FLOATS.as_pointer())


def _index_type(array: Any) -> Any:
    """Return the numba type of an index into ``array``, which must be C-contiguous float64."""
    if array.layout != "C" or array.dtype != types.float64:
        raise TypeError("Vectors need a C-contiguous float64 array.")
    return types.UniTuple(types.intp, array.ndim) if array.ndim > 1 else types.intp


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return a vector of the ``WIDTH`` floats from ``array[index]`` on, along the last axis."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _VECTOR(array, _index_type(array)), lower


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write ``vector`` into the floats from ``array[index]`` on, along the last axis."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(array, _index_type(array), _VECTOR), lower


@intrinsic
def broadcast(_: Any, value: Any) -> Any:
    """Return a vector with the float ``value`` in every lane."""
    return _VECTOR(types.float64), lambda _, builder, __, values: _as_vector(
        builder, values[0]
    )


@intrinsic
def add_up(_: Any, vector: Any) -> Any:
    """Return the sum of a vector's lanes as one float, added pairwise in a fixed order."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, half = values[0], WIDTH // 2
        while half:
            low, high = range(half), range(half, 2 * half)
            value = builder.fadd(
                _select_lanes(builder, value, low), _select_lanes(builder, value, high)
            )
            half //= 2
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float64(_VECTOR), lower


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return a vector of ``then`` in lanes where ``left < right``, and ``otherwise`` elsewhere.

    A comparison with NaN gives ``otherwise``. Each argument is a vector or a float.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, yes, no = (_as_vector(builder, value) for value in values)
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    argument_types = [
        t if t == _VECTOR else types.float64 for t in (left, right, then, otherwise)
    ]
    return _VECTOR(*argument_types), lower


@intrinsic
def exp(_: Any, vector: Any) -> Any:
    """Return the exponential of each lane, for values that are at most 0.

    The result is exactly 0 at or below ``_UNDERFLOW``, and for NaN.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # exp(x) = 2^power * exp(remainder), with a Taylor series for the second factor.
        x = values[0]
        shifted = _polynomial(builder, x, [_ROUNDER, 1 / math.log(2)])
        power = builder.fsub(shifted, _floats(_ROUNDER))
        remainder = x
        for part in (_LN2_HIGH, _LN2_LOW):
            product = builder.fmul(power, _floats(part), flags=_ALLOW_FMA)
            remainder = builder.fsub(remainder, product, flags=_ALLOW_FMA)
        series = _polynomial(builder, remainder, [1 / math.factorial(i) for i in range(13)])
        exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), _integers(52))
        bits = builder.add(builder.bitcast(series, _INTEGERS), exponent)
        in_range = builder.fcmp_ordered(">", x, _floats(_UNDERFLOW))
        return builder.select(in_range, builder.bitcast(bits, _FLOATS), _floats(0.0))

    return _VECTOR(_VECTOR), lower


@intrinsic
def log(_: Any, vector: Any) -> Any:
    """Return the natural logarithm of each lane, for finite values that are at least 1."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # x = 2^power * m with m in [sqrt(1/2), sqrt(2)), and log m = 2 artanh(s).
        bits = builder.bitcast(values[0], _INTEGERS)
        power = builder.lshr(
            builder.sub(bits, _integers(0x3FE6A09E667F3BCD)), _integers(52)
        )
        m = builder.bitcast(builder.sub(bits, builder.shl(power, _integers(52))), _FLOATS)
        s = builder.fdiv(builder.fsub(m, _floats(1.0)), builder.fadd(m, _floats(1.0)))
        series = _polynomial(builder, builder.fmul(s, s), [2 / i for i in range(1, 21, 2)])
        shifted = builder.bitcast(builder.add(power, _integers(_ROUNDER_BITS)), _FLOATS)
        log_power = builder.fmul(
            builder.fsub(shifted, _floats(_ROUNDER)), _floats(math.log(2))
        )
        return builder.fadd(
            builder.fmul(s, series, flags=_ALLOW_FMA), log_power, flags=_ALLOW_FMA
        )

    return _VECTOR(_VECTOR), lower
