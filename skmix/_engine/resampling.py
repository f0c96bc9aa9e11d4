"""Repeat a computation on many resamples, with the same result on any workers.

The bootstrap and the tests of the number of components call this, after a fit.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._data.sample import Sample
from .._typing import Array
from .workers import Workers, one_blas_thread

_MAX_SIMULATED = 10**8  # rows times features in one simulated sample, to bound its memory


def generator(random_state: Any) -> np.random.Generator:
    """Return a NumPy ``Generator`` for anything that ``random_state`` may be.

    A ``RandomState`` is advanced to draw the seed, and so is NumPy's global one for None.
    """
    if random_state is None or isinstance(random_state, np.random.RandomState):
        random_state = check_random_state(random_state).randint(2**31, size=4)
    return np.random.default_rng(random_state)


def check_simulable(sample: Sample) -> None:
    """Raise ValueError if the sample's weights stand for too many rows to simulate."""
    if sample.total * sample.n_features > _MAX_SIMULATED:
        raise ValueError(
            f"Each simulated sample would have {sample.total:.3g} rows, and the limit is "
            f"{_MAX_SIMULATED:.0e} numbers. Use standard errors or an information criterion."
        )


def replicate(
    function: Callable[[Any, np.random.Generator], Any],
    shared: Any,
    n_rows: int,
    n_times: int,
    rng: np.random.Generator,
    workers: Workers,
) -> list[Any]:
    """Return a list of ``n_times`` results of ``function(shared, generator)``.

    Each call gets a new generator, whose seed is drawn from ``rng`` beforehand, so the
    results do not depend on the workers. The first three calls run here, and two of them are
    timed. That time and ``n_rows``, the size of a resample, decide between threads and
    processes.
    """
    seeds, job = rng.integers(2**63, size=n_times), (function, shared)
    results = _call_with_seeds(job, seeds[:1])  # not timed, since it may compile
    start = time.perf_counter()
    results += _call_with_seeds(job, seeds[1:3])
    seconds_per_call = max((time.perf_counter() - start) / 2, 1e-6)
    # Short tasks keep Ctrl-C prompt. A fit to a few hundred rows spends much of its time in
    # Python, where threads take turns, so a long job of them is worth starting processes.
    calls_per_task = int(max(1, min(0.2 / seconds_per_call, n_times / (8 * workers.count))))
    prefer = (
        "processes" if n_rows < 2000 and seconds_per_call * n_times > 1.5 else "threads"
    )
    tasks = [
        seeds[first : first + calls_per_task] for first in range(3, n_times, calls_per_task)
    ]
    parts = workers.map(_call_with_seeds, job, tasks, "resamples", prefer)
    return results + [result for part in parts for result in part]


def _call_with_seeds(job: tuple[Callable[..., Any], Any], seeds: Array) -> list[Any]:
    """Return ``function(shared, generator)`` for each seed; ``job`` is (function, shared)."""
    function, shared = job
    with one_blas_thread():
        return [function(shared, np.random.default_rng(seed)) for seed in seeds.tolist()]


def monte_carlo_pvalue(statistic: float, null_distribution: Array) -> float:
    """Return the p-value (1 + exceedances) / (1 + resamples), with near ties as exceedances."""
    return float(1 + (null_distribution >= statistic - 1e-6).sum()) / (
        1 + null_distribution.size
    )
