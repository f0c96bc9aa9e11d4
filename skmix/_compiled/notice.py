"""The one line that tells a person why the first fit is taking so long.

``shortcuts.dispatcher_for`` times every compilation with one shared ``Notice``.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_MOMENT = 1.0  # the seconds of compiling after which the message is printed
_MESSAGE = "skmix is compiling, which takes some seconds. Later runs will reuse the result."


class Notice:
    """A message printed once, when the total time spent compiling passes ``_MOMENT``."""

    def __init__(self) -> None:
        self._seconds_compiling = 0.0
        self._printed = False

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Time the block, and print the message during it if the total passes ``_MOMENT``.

        Nothing is timed or printed unless stderr is a terminal or a notebook.
        """
        if self._printed or not _stderr_is_interactive():
            yield
            return
        timer = threading.Timer(max(_MOMENT - self._seconds_compiling, 0.0), self._print)
        start = time.perf_counter()
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            self._seconds_compiling += time.perf_counter() - start

    def _print(self) -> None:
        self._printed = True
        print(_MESSAGE, file=sys.stderr, flush=True)


def _stderr_is_interactive() -> bool:
    """Return True if stderr is a terminal or a notebook, and not a log or a pipe."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no such stream, or it is closed
        return False
