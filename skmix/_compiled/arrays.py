"""Array operations for kernels, where numba's versions are slow to compile or to run."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._typing import Array
from .compiler import helper


@helper
def copy_into(source: Array, target: Array) -> None:
    """Copy the vector ``source`` into the start of the vector ``target``."""
    for i in range(source.size):
        target[i] = source[i]


@intrinsic
def view(_: Any, array: Any, offset: Any, shape: Any) -> Any:
    """Return a C-ordered view of ``array`` with the given shape, from flat position ``offset``.

    ``array`` must be contiguous float64. Nothing is copied, no bounds are checked, and the view
    does not keep ``array`` alive. Only compiled code can call this.
    """
    result = types.Array(types.float64, len(shape), "C")

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(signature.args[0])(context, builder, values[0])
        extents = cgutils.unpack_tuple(builder, values[2])
        target = context.make_array(result)(context, builder)  # it has no owner
        strides, target.nitems = [source.itemsize], extents[0]
        for extent in reversed(extents[1:]):
            strides.insert(0, builder.mul(strides[0], extent))
            target.nitems = builder.mul(target.nitems, extent)
        target.data, target.itemsize = (
            builder.gep(source.data, [values[1]]),
            source.itemsize,
        )
        target.shape = cgutils.pack_array(builder, extents)
        target.strides = cgutils.pack_array(builder, strides)
        return target._getvalue()

    return result(array, types.intp, types.UniTuple(types.intp, len(shape))), lower
