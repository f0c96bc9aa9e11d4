"""Repeat a computation on resamples, and the bootstrap test of the number of components.

Resamples go straight to the engine in the frame of the original sample: nothing is cloned
or validated twice.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import clone

from ._base import BaseMixture
from ._engine.compiler import Array
from ._engine.distributed import is_lazy
from ._engine.parallel import SERIAL, Workers
from ._engine.runs import Effort
from ._engine.sample import Sample
from ._exponential import ExponentialMixture
from ._fitting import RANDOM_STATE
from ._sklearn import N_JOBS, check_arguments, count

N_RESAMPLES = [count(1, 10**7)]
_MOST_SIMULATED = 10**8


def checked_workers(
    caller: str, n_jobs: int | None, random_state: Any, verbose: int
) -> Workers:
    """Check the three arguments that every long computation takes."""
    check_arguments(
        caller,
        n_jobs=(n_jobs, N_JOBS),
        random_state=(random_state, RANDOM_STATE),
        verbose=(verbose, ["verbose"]),
    )
    return Workers(n_jobs, verbose)


def as_rows(X: Any) -> Any:
    """``X``, with a plain vector taken as one feature."""
    if is_lazy(X):
        raise TypeError("This needs all rows in memory. Pass X.compute() or a subsample.")
    if np.ndim(X) != 1:
        return X
    named = isinstance(getattr(X, "name", None), str) and hasattr(X, "to_frame")
    return X.to_frame() if named else np.reshape(np.asarray(X), (-1, 1))


def check_mixture(estimator: Any, censored: Any = None) -> None:
    """Refuse anything but one of the five estimators, and censoring for four of them."""
    if not isinstance(estimator, BaseMixture):
        raise TypeError(
            f"Expected one of skmix's five mixtures, got {type(estimator).__name__}. Pass a "
            "selector's best_estimator_, or a pipeline's last step with transformed data."
        )
    if censored is not None and not isinstance(estimator, ExponentialMixture):
        raise ValueError(
            f"{type(estimator).__name__} does not take censored rows. Use ExponentialMixture."
        )


def resized(estimator: BaseMixture, n_components: int, **params: Any) -> BaseMixture:
    """An unfitted copy with so many components, and no initial values if that is a change."""
    copy = clone(estimator).set_params(**params)
    if n_components != copy.n_components:
        inits = {"weights_init", "means_init", "precisions_init"} & set(copy.get_params())
        copy.set_params(n_components=n_components, **dict.fromkeys(inits))
    return copy


def check_simulable(sample: Sample) -> None:
    """Refuse to simulate a sample whose weights stand for too many rows."""
    if sample.total * sample.n_features > _MOST_SIMULATED:
        raise ValueError(
            f"Each simulated sample would have {sample.total:.3g} rows, and the limit is "
            f"{_MOST_SIMULATED:.0e} numbers. Use standard errors or an information criterion."
        )


def replicate(
    function: Callable[[Any, np.random.Generator], Any],
    shared: Any,
    n_rows: int,
    n_times: int,
    rng: np.random.Generator,
    workers: Workers,
) -> list[Any]:
    """``function(shared, generator)`` so many times, each with a seed drawn beforehand."""
    seeds, job = rng.integers(2**63, size=n_times), (function, shared)
    results = _seeded(job, seeds[:1])  # this one may compile
    start = time.perf_counter()
    results += _seeded(job, seeds[1:3])
    each = max((time.perf_counter() - start) / 2, 1e-6)
    # Short tasks keep Ctrl-C prompt. A fit to a few hundred rows spends much of its time in
    # Python, where threads take turns, so a long job of them is worth starting processes.
    size = int(max(1, min(0.2 / each, n_times / (8 * workers.count))))
    prefer = "processes" if n_rows < 2000 and each * n_times > 1.5 else "threads"
    tasks = [seeds[first : first + size] for first in range(3, n_times, size)]
    parts = workers.map(_seeded, job, tasks, "resamples", prefer)
    return results + [result for part in parts for result in part]


def _seeded(job: tuple[Callable[..., Any], Any], seeds: Array) -> list[Any]:
    function, shared = job
    return [function(shared, np.random.default_rng(seed)) for seed in seeds.tolist()]


def monte_carlo_pvalue(statistic: float, null_distribution: Array) -> float:
    """(1 + exceedances) / (1 + resamples), counting near ties as exceedances."""
    return float(1 + (null_distribution >= statistic - 1e-6).sum()) / (
        1 + null_distribution.size
    )


def order_statistics(
    null: BaseMixture,
    alternative: BaseMixture,
    sample: Sample,
    n_resamples: int,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[float, Array]:
    """The likelihood ratio statistic on ``sample``, and on samples from the fitted ``null``."""
    check_simulable(sample)
    # The test is exact for any search that treats the data and the resamples alike, so
    # both get a short one.
    n_init = min(null.n_init, 2 * alternative.n_components * min(sample.n_features, 3))
    effort = null._effort(SERIAL)._replace(n_init=n_init)
    if getattr(null, "strategy", "screened") == "screened":
        effort = effort.at_most(1e-6, 100)
    job = (null, alternative, sample, effort)
    statistic = _likelihood_ratio(*job, rng)
    return statistic, np.array(
        replicate(_simulated_ratio, job, sample.n_rows, n_resamples, rng, workers)
    )


def _simulated_ratio(job: tuple[Any, ...], rng: np.random.Generator) -> float:
    null, alternative, sample, effort = job
    return _likelihood_ratio(null, alternative, null._simulate(sample, rng), effort, rng)


def _likelihood_ratio(
    null: BaseMixture,
    alternative: BaseMixture,
    sample: Sample,
    effort: Effort,
    rng: np.random.Generator,
) -> float:
    heights = []
    for estimator in (null, alternative):
        outcome = estimator._search(sample, effort, rng)
        heights.append(sample.statistics(outcome.model, outcome.best.point)[-1])
    return max(0.0, 2 * float(heights[1] - heights[0]))
