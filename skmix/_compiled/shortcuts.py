"""Faster compiling for the first fit, and a disk cache for later ones, by numba's private API.

That API may change in any release of numba. ``compiler``, the only caller, then does without
this module.
"""

import gc
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from numba import njit, types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from .cache import Cache
from .notice import Notice

_NOTICE = Notice()
in_use = True  # ``compiler`` clears this once the shortcuts have failed
_this_thread = threading.local()


@contextmanager
def suspended() -> Iterator[None]:
    """Keep the shortcuts out of whatever this thread compiles within the block."""
    _this_thread.suspended = True
    try:
        yield
    finally:
        _this_thread.suspended = False


def dispatcher_for(function: Callable[..., Any]) -> Any:
    """Return a numba dispatcher for ``function`` that uses our disk cache.

    It compiles without reference counting, and prints a notice if compiling takes long.
    """
    dispatcher = njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)(
        function
    )
    dispatcher._cache = Cache(function)
    compile_afresh = dispatcher._compiler.compile

    def compile_with_notice(*signature: Any) -> Any:
        # Python's cycle collector would take a sixth of the time.
        collecting = gc.isenabled()
        gc.disable()
        try:
            with _NOTICE.compiling():
                return compile_afresh(*signature)
        finally:
            if collecting:
                gc.enable()

    dispatcher._compiler.compile = compile_with_notice
    return dispatcher


class _Unoptimized(JITCodeLibrary):
    """A library of code that is only ever linked into a kernel, and is optimised there.

    numba would optimise a function, and turn it into machine code, once on its own and again
    within each caller. That doubles the time of a first fit.
    """

    def _optimize_final_module(self) -> None:
        """Skip LLVM's optimisation, which the calling kernel gets instead."""
        pass

    def _finalize_final_module(self) -> None:
        """Mark the library as finished, without generating machine code."""
        self._finalized = True


@cache
def _compile_unoptimized(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Return numba's ``CompileResult`` for these argument types, as LLVM code to be linked."""
    flags = compiler.Flags()
    flags.error_model = "numpy"
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _Unoptimized(target.codegen(), function.__name__)
    return compiler.compile_internal(
        typing, target, library, function, arguments, None, flags, {}
    )


def register(declaration: Callable[..., Any], choose: Callable[[Any], Any]) -> None:
    """Make compiled calls of ``declaration`` run ``choose(type of the first argument)``."""

    def compiled(arguments: Sequence[Any]) -> Any:
        return _compile_unoptimized(
            choose(arguments[0]), tuple(map(types.unliteral, arguments))
        )

    class Template(AbstractTemplate):
        key = declaration

        def generic(self, arguments: Sequence[Any], keywords: Any) -> Any:
            """Return the call's signature, or None to leave it to the public overload."""
            if not in_use or getattr(_this_thread, "suspended", False):
                return None
            return compiled(arguments).signature

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = compiled(signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, signature, values)

    infer_global(declaration, types.Function(Template))
    lower_builtin(declaration, types.VarArg(types.Any))(lower)
