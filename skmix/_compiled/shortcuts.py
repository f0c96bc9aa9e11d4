"""What makes the first fit sooner and the later ones start at once, by numba's private parts.

Those may change in any release of numba. ``compiler`` then does without this module.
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
in_use = True  # ``compiler`` clears this when it gives up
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
    """One that caches, says when it compiles, and does without reference counts."""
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
    """Code that is only ever linked into a kernel, and optimised there.

    numba would optimise a function, and turn it into machine code, once on its own and
    again within each caller. That doubles the time of a first fit.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@cache
def _compile_unoptimized(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    flags = compiler.Flags()
    flags.error_model = "numpy"
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _Unoptimized(target.codegen(), function.__name__)
    return compiler.compile_internal(
        typing, target, library, function, arguments, None, flags, {}
    )


def register(declaration: Callable[..., Any], choose: Callable[[Any], Any]) -> None:
    """Compile calls of ``name`` as calls of ``choose(type of the first argument)``."""

    def compiled(arguments: Sequence[Any]) -> Any:
        return _compile_unoptimized(
            choose(arguments[0]), tuple(map(types.unliteral, arguments))
        )

    class Template(AbstractTemplate):
        key = declaration

        def generic(self, arguments: Sequence[Any], keywords: Any) -> Any:
            if not in_use or getattr(_this_thread, "suspended", False):
                return None
            return compiled(arguments).signature

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = compiled(signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, signature, values)

    infer_global(declaration, types.Function(Template))
    lower_builtin(declaration, types.VarArg(types.Any))(lower)
