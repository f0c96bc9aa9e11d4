"""Three routines of LAPACK and BLAS for compiled code, from the library that SciPy ships.

They are linked by name, since code that held their addresses could not be cached. LAPACK
reads matrices column by column, so it sees ours transposed: its upper triangle is our lower.
All arrays must be C-contiguous float64. The Gaussian family's kernels are the callers.
"""

from collections.abc import Sequence
from typing import Any

import scipy
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic


def _integer_bits() -> int:
    """Return the width of the integers that SciPy's ``cython_lapack`` and ``cython_blas`` take.

    Passing the wrong width would corrupt memory. A SciPy whose build does not record the width
    is older than the choice, and has 32 bits.
    """
    blas = scipy.show_config(mode="dicts").get("Build Dependencies", {}).get("blas", {})
    return 64 if blas.get("cython blas ilp64") else 32


INTEGER_BITS = _integer_bits()
_INTEGER = ir.IntType(INTEGER_BITS)
_POINTER = ir.IntType(8).as_pointer()

for _routine, _library in (("dpotrf", "lapack"), ("dsygvd", "lapack"), ("dsyrk", "blas")):
    binding.add_symbol(
        f"skmix_{_routine}",
        get_cython_function_address(f"scipy.linalg.cython_{_library}", _routine),
    )


def _call_and_check(builder: Any, routine: str, arguments: Sequence[Any]) -> Any:
    """Emit a call of a LAPACK routine, and return an LLVM boolean for whether ``info`` is 0."""
    info = cgutils.alloca_once_value(builder, _INTEGER(0))
    _call(builder, routine, [*arguments, info])
    return builder.icmp_signed("==", builder.load(info), _INTEGER(0))


def _call(builder: Any, routine: str, arguments: Sequence[Any]) -> None:
    """Emit a call of a LAPACK or BLAS routine, with all arguments by reference, for Fortran."""
    pointers = []
    for argument in arguments:
        if isinstance(argument, str):
            argument = ir.IntType(8)(ord(argument))
        if not isinstance(argument.type, ir.PointerType):
            argument = cgutils.alloca_once_value(builder, argument)
        pointers.append(builder.bitcast(argument, _POINTER))
    function_type = ir.FunctionType(ir.VoidType(), [_POINTER] * len(pointers))
    builder.call(
        cgutils.get_or_insert_function(builder.module, function_type, f"skmix_{routine}"),
        pointers,
    )


def _data_and_length(
    context: Any, builder: Any, array_type: Any, value: Any
) -> tuple[Any, Any]:
    """Return LLVM values for an array's data pointer and the length of its first axis."""
    array = context.make_array(array_type)(context, builder, value)
    return array.data, builder.trunc(builder.extract_value(array.shape, 0), _INTEGER)


@intrinsic
def cholesky(_: Any, matrix: Any) -> Any:
    """Factorise a symmetric ``matrix`` in place, and return whether it is positive definite.

    LAPACK's dpotrf reads the lower triangle and overwrites it with the Cholesky factor.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, size = _data_and_length(context, builder, matrix, values[0])
        return _call_and_check(builder, "dpotrf", ["U", size, data, size])

    return types.boolean(matrix), lower


@intrinsic
def eigen(_: Any, first: Any, second: Any, values: Any, work: Any) -> Any:
    """Solve the generalised eigenproblem ``first v = value * second v``; return True if solved.

    LAPACK's dsygvd reads the lower triangles. It fails unless ``second`` is positive definite.

    Parameters
    ----------
    first : array of shape (d, d)
        Symmetric. Its rows become the eigenvectors, scaled so that ``v @ second @ v`` is 1.
    second : array of shape (d, d)
        Symmetric, and overwritten.
    values : array of shape (d,)
        Receives the eigenvalues, in increasing order.
    work : array of shape (2 d^2 + 11 d + 4,)
        Scratch space.
    """

    def lower(context: Any, builder: Any, signature: Any, arrays: Any) -> Any:
        (a, n), (b, _), (w, _), (workspace, size) = (
            _data_and_length(context, builder, *pair)
            for pair in zip(signature.args, arrays)
        )
        # The integer workspace is at the start of ``work``, and the float workspace follows it.
        # Each integer is given the space of a float, which serves for either width.
        n_integers = builder.add(builder.mul(n, _INTEGER(5)), _INTEGER(3))
        floats, n_floats = (
            builder.gep(workspace, [n_integers]),
            builder.sub(size, n_integers),
        )
        problem = [_INTEGER(1), "V", "U", n, a, n, b, n, w]
        return _call_and_check(
            builder, "dsygvd", [*problem, floats, n_floats, workspace, n_integers]
        )

    return types.boolean(first, second, values, work), lower


@intrinsic
def add_products(_: Any, columns: Any, length: Any, matrix: Any) -> Any:
    """Add ``A @ A.T``, where ``A = columns[:, :length]``, to the lower triangle of ``matrix``.

    ``matrix`` has shape (n_features, n_features), and only the first n_features entries of
    ``columns`` along axis 0 are read. This is BLAS's dsyrk.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(columns)(context, builder, values[0])
        stride = builder.trunc(builder.extract_value(source.shape, 1), _INTEGER)
        data, size = _data_and_length(context, builder, matrix, values[2])
        count, one = builder.trunc(values[1], _INTEGER), ir.DoubleType()(1.0)
        _call(
            builder,
            "dsyrk",
            ["U", "T", size, count, one, source.data, stride, one, data, size],
        )
        return context.get_dummy_value()

    return types.none(columns, types.intp, matrix), lower
