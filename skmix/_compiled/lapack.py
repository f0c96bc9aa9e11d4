"""Two LAPACK routines for compiled code, from the library that SciPy ships.

They are linked by name, since code that held their addresses could not be cached. LAPACK
reads matrices column by column, so it sees ours transposed.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

_INTEGER = ir.IntType(32)
_POINTER = ir.IntType(8).as_pointer()

for _routine in ("dpotrf", "dsygv"):
    binding.add_symbol(
        f"skmix_{_routine}",
        get_cython_function_address("scipy.linalg.cython_lapack", _routine),
    )


def _call(builder: Any, routine: str, arguments: Sequence[Any]) -> Any:
    """Pass everything by reference, as Fortran does; return whether ``info`` is 0."""
    info, pointers = cgutils.alloca_once_value(builder, _INTEGER(0)), []
    for argument in [*arguments, info]:
        if isinstance(argument, str):
            argument = ir.IntType(8)(ord(argument))
        if not isinstance(argument.type, ir.PointerType):
            argument = cgutils.alloca_once_value(builder, argument)
        pointers.append(builder.bitcast(argument, _POINTER))
    kind = ir.FunctionType(ir.VoidType(), [_POINTER] * len(pointers))
    function = cgutils.get_or_insert_function(builder.module, kind, f"skmix_{routine}")
    builder.call(function, pointers)
    return builder.icmp_signed("==", builder.load(info), _INTEGER(0))


def _data_and_length(context: Any, builder: Any, kind: Any, value: Any) -> tuple[Any, Any]:
    array = context.make_array(kind)(context, builder, value)
    return array.data, builder.trunc(builder.extract_value(array.shape, 0), _INTEGER)


@intrinsic
def cholesky(_: Any, matrix: Any) -> Any:
    """Write the Cholesky factor over the lower triangle; False if there is none."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, size = _data_and_length(context, builder, matrix, values[0])
        return _call(builder, "dpotrf", ["U", size, data, size])

    return types.boolean(matrix), lower


@intrinsic
def eigen(_: Any, first: Any, second: Any, values: Any, work: Any) -> Any:
    """Solve ``first v = value * second v``; False unless ``second`` is positive definite.

    The lines of ``first`` become the vectors, scaled so that ``v @ second @ v`` is 1, and
    ``second`` is overwritten. ``work`` needs at least three numbers per line.
    """

    def lower(context: Any, builder: Any, signature: Any, arrays: Any) -> Any:
        (a, n), (b, _), (w, _), (room, size) = (
            _data_and_length(context, builder, *pair)
            for pair in zip(signature.args, arrays)
        )
        return _call(
            builder, "dsygv", [_INTEGER(1), "V", "U", n, a, n, b, n, w, room, size]
        )

    return types.boolean(first, second, values, work), lower
