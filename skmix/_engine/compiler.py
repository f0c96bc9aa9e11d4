"""How functions are compiled and cached."""

import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable
from numba.np.arrayobj import populate_array

Array = np.ndarray[Any, np.dtype[Any]]
Function = TypeVar("Function", bound=Callable[..., Any])


def _fingerprint() -> str:
    """A digest of every file that holds compiled code.

    numba checks a cached function against its own file alone, but ours inline code
    from other files.
    """
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.glob("_[ef]*/*.py")):
        source = path.read_bytes()
        if any(mark in source for mark in (b"@kernel", b"@helper", b"from numba")):
            digest.update(source)
    return digest.hexdigest()[:8]


_FINGERPRINT = _fingerprint()
# numba compiles a helper again for each set of options that its callers have.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first call, without the GIL, and cache on disk where that is possible."""
    function.__qualname__ += f"_{_FINGERPRINT}"  # names the cache file
    try:
        dispatcher = njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable
        dispatcher = njit(**_OPTIONS)(function)
    dispatcher.compile = _collector_paused()(dispatcher.compile)
    return dispatcher


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Python's cycle collector would take a sixth of the time of a first fit."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def helper(function: Function) -> Function:
    """Let kernels call a function. From Python it stays an ordinary function."""
    return register_jitable(**_OPTIONS)(function)


@helper
def copy_into(source: Array, target: Array) -> None:
    """``target[:] = source``, which numba takes seconds to compile."""
    for i in range(source.size):
        target[i] = source[i]


@intrinsic
def view(_: Any, array: Any, offset: Any, shape: Any) -> Any:
    """The numbers from flat position ``offset`` on, as an array of the given shape.

    The view does not keep ``array`` alive, so take it only of an argument, or of an array
    that is later returned or passed to ``keep_alive``. In return it costs no reference
    counting, which otherwise takes half the time of a pass over a small sample.
    """
    result = types.Array(types.float64, len(shape), "C")

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(signature.args[0])(context, builder, values[0])
        extents = cgutils.unpack_tuple(builder, values[2])
        strides = [source.itemsize]
        for extent in reversed(extents[1:]):
            strides.insert(0, builder.mul(strides[0], extent))
        target = context.make_array(result)(context, builder)
        data = builder.gep(source.data, [values[1]])
        populate_array(target, data, extents, strides, source.itemsize, meminfo=None)
        return target._getvalue()

    return result(array, types.intp, types.UniTuple(types.intp, len(shape))), lower


@intrinsic
def keep_alive(_: Any, *arrays: Any) -> Any:
    """Mark the point up to which views of these arrays are in use."""
    signature = types.none(types.StarArgTuple.from_types(arrays))
    return signature, lambda context, *_: context.get_dummy_value()
