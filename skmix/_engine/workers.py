"""Where work runs: through joblib for long tasks, and on local threads for blocks of rows.

A ``Workers`` is made from ``n_jobs`` and ``verbose``, and reaches the engine in
``EMOptions``.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
from joblib import Parallel, cpu_count, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config, set_config
from threadpoolctl import ThreadpoolController


class Workers:
    """The ``n_jobs`` and ``verbose`` of one call. No result depends on either.

    ``count`` is the number of workers in effect. scikit-learn's configuration belongs to a
    thread, so each worker is given the caller's.
    """

    def __init__(self, n_jobs: int | None = 1, verbose: int = 0) -> None:
        self.verbose = verbose
        self.count = 1
        if n_jobs != 1:
            backend, _ = get_active_backend()
            # Inside another joblib call the cores are taken already.
            if not backend.nesting_level:
                self.count = effective_n_jobs(n_jobs)

    def split(self, n_items: int) -> list[slice]:
        """Return slices that cover ``range(n_items)``, for sharing out and for progress."""
        n_tasks = max(8 * self.count if self.count > 1 else 1, 20 if self.verbose else 1)
        edges = np.linspace(0, n_items, min(n_tasks, n_items) + 1).astype(int).tolist()
        return list(map(slice, edges, edges[1:]))

    def progress(self, items: Iterable[Any], label: str, total: int | None = None) -> Any:
        """Return ``items``, wrapped in a progress bar if ``verbose`` is set."""
        if not self.verbose:
            return items
        from tqdm.auto import tqdm

        return tqdm(items, desc=label, total=total, leave=False)

    def map(
        self,
        function: Callable[..., Any],
        shared: Any,
        items: Sequence[Any],
        label: str,
        prefer: str = "threads",
    ) -> list[Any]:
        """Return ``[function(shared, item) for item in items]``, computed through joblib.

        ``label`` names the progress bar, and ``prefer`` is joblib's hint for the backend.
        """
        if self.count == 1 or len(items) < 2:
            return [function(shared, item) for item in self.progress(items, label)]
        try:
            backend, _ = get_active_backend(prefer=prefer)
        except ValueError:  # the caller has required shared memory, which processes lack
            prefer = "threads"
            backend, _ = get_active_backend(prefer=prefer)
        packed = _SharedArgument(shared)
        if hasattr(backend, "client"):
            # On Dask the data travel once, as a task's result. joblib would scatter
            # them, but what is scattered dies with its worker and a task is run again.
            packed = backend.client.submit(_unchanged, packed, pure=False)
        streams = self.verbose and backend.supports_return_generator
        with one_blas_thread():
            results = Parallel(
                n_jobs=self.count,
                prefer=prefer,
                max_nbytes=None,
                return_as="generator" if streams else "list",
            )(delayed(partial(_call, function, item))(packed) for item in items)
            return list(self.progress(results, label, len(items)))

    def on_threads(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Return ``[function(item) for item in items]``, computed on local threads.

        This is for short work: joblib polls for results every 10 ms, which is longer than
        most passes take.
        """
        n_threads = min(self.count, len(items))
        if n_threads < 2:
            return [function(item) for item in items]
        pool = ThreadPoolExecutor(
            min(n_threads, _N_CORES), initializer=partial(set_config, **get_config())
        )
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)


@cache
def _blas_libraries() -> ThreadpoolController:
    """Return a controller for the BLAS libraries that were loaded at the first call."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread for the duration of a ``with`` block.

    ``n_jobs`` alone should say how many threads work, and rounding errors depend on how many
    BLAS uses. Only the thread that sets a limit can lift it. A limit may hold for the whole
    process, so a thread that finds one in place leaves it alone, and does not put it back
    later.
    """
    libraries, limit = _blas_libraries(), ExitStack()
    try:
        with _BLAS_LOCK:
            paths = [
                lib.filepath for lib in libraries.lib_controllers if lib.num_threads != 1
            ]
            if paths:
                limit.enter_context(libraries.select(filepath=paths).limit(limits=1))
        yield
    finally:
        with _BLAS_LOCK:
            limit.close()


class _SharedArgument:
    """The argument that all tasks share, with the caller's configuration of scikit-learn.

    The wrapper hides the argument from Dask, which takes tuples and lists apart.
    scikit-learn's ``Parallel`` would carry the configuration too, but would also reset the
    warning filters in each task, which is not safe on threads.
    """

    def __init__(self, content: Any) -> None:
        self.content, self.config = content, get_config()


def _unchanged(packed: _SharedArgument) -> _SharedArgument:
    """Return the argument. Submitted as a Dask task, this places it on the cluster."""
    return packed


def _call(function: Callable[..., Any], item: Any, packed: _SharedArgument) -> Any:
    """Return ``function(packed.content, item)``, under the caller's scikit-learn settings."""
    with config_context(**packed.config):
        return function(packed.content, item)


_BLAS_LOCK = threading.Lock()
_N_CORES = cpu_count()
SERIAL = Workers()
