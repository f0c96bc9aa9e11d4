"""The one line that tells a person why the first fit is taking so long."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_MOMENT = 1.0  # in seconds
_MESSAGE = "skmix is compiling, which takes some seconds. Later runs will reuse the result."


class Notice:
    """Speaks once, when the time spent compiling has added up to more than a moment."""

    def __init__(self) -> None:
        self._seconds_compiling = 0.0
        self._printed = False

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Count the time in this block, and speak during it if the moment passes."""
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
    """Whether the error stream is a terminal or a notebook, and not a log or a pipe."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no such stream, or it is closed
        return False
