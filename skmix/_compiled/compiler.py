"""The three decorators that mark compiled code: ``kernel``, ``helper`` and ``method``.

Compiled code allocates nothing, and is handed any scratch space that it needs. That spares it
numba's reference counting, which takes half the time of a pass over a small sample.

If the ``shortcuts`` fail to import or to work, numba's public interface takes over. The results
are the same, but each process then compiles for itself, and for longer.
"""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from numba import config, njit
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])
# From the type of a call's first argument to the function that is compiled for it.
Chooser = Callable[[Any], Any]

try:
    from . import shortcuts
except (AttributeError, ImportError, TypeError):  # numba has changed what they build on
    shortcuts = None  # type: ignore[assignment]

_LOCK = threading.Lock()
# Helpers and methods that are not yet registered through numba's public interface.
_pending_overloads: list[tuple[Callable[..., Any], Chooser]] = []


def uses_shortcuts() -> bool:
    """Return True if kernels are compiled and cached through numba's private interface."""
    return shortcuts is not None and shortcuts.in_use


def kernel(function: Function) -> Function:
    """Return a wrapper for Python to call, which compiles ``function`` on first use.

    The compiled function releases the GIL, and takes positional arguments only.
    """
    dispatchers: dict[bool, Any] = {}

    def dispatcher(with_shortcuts: bool) -> Any:
        if with_shortcuts not in dispatchers:
            make = shortcuts.dispatcher_for if with_shortcuts else _plain_dispatcher
            dispatchers[with_shortcuts] = make(function)
        return dispatchers[with_shortcuts]

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if config.DISABLE_JIT:
            raise RuntimeError(
                "skmix needs numba's compiler to fit a model or to score a large input, and "
                "NUMBA_DISABLE_JIT has turned it off. Unset that variable."
            )
        if not uses_shortcuts():
            return dispatcher(False)(*arguments)
        try:
            return dispatcher(True)(*arguments)
        except Exception:
            # A kernel raises nothing of its own, so this comes from compiling it. Either the
            # call is wrong, and fails the public way too, or the shortcuts no longer work.
            with shortcuts.suspended():
                result = dispatcher(False)(*arguments)
            shortcuts.in_use = False
            return result

    return cast(Function, call)


def _plain_dispatcher(function: Callable[..., Any]) -> Any:
    """Return a dispatcher that compiles by numba's public interface alone."""
    with _LOCK:
        while _pending_overloads:
            _overload(*_pending_overloads.pop())
    return njit(nogil=True, error_model="numpy")(function)


def _overload(declaration: Callable[..., Any], choose: Chooser) -> None:
    """Register ``declaration`` through numba's public ``overload``.

    A compiled call of it then runs ``choose(type of the first argument)``.
    """

    @overload(declaration, jit_options={"error_model": "numpy"}, strict=False)
    def implementation(*argument_types: Any) -> Any:
        return choose(argument_types[0])


def _register(declaration: Callable[..., Any], choose: Chooser) -> None:
    """Make compiled calls of ``declaration`` run ``choose(type of the first argument)``.

    It is registered with the shortcuts at once, and with numba's public interface only if that
    comes to be used.
    """
    _pending_overloads.append((declaration, choose))
    if uses_shortcuts():
        try:
            shortcuts.register(declaration, choose)
        except (AttributeError, TypeError):  # numba has changed its registries
            shortcuts.in_use = False


def helper(function: Function) -> Function:
    """Return ``function`` unchanged, after letting compiled code call it by position."""
    _register(function, lambda _: function)
    return function


def method(declaration: Function) -> Function:
    """Return ``declaration``, after making compiled calls of it go to the owner's method.

    In compiled code, ``<name>(owner, ...)`` then calls ``type(owner).<name>(owner, ...)``. The
    owner is a named tuple, and its class decides at compile time what is called. That is how
    one compiled loop serves every family.
    """
    _register(
        declaration, lambda owner: getattr(owner.instance_class, declaration.__name__)
    )
    return declaration
