"""The likelihood ratio test of one exponential against two, of Seidel and Sevcikova."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._docs import documented
from .._engine.compiler import Array
from .._engine.parallel import SERIAL
from .._engine.runs import Effort
from .._engine.sample import Sample
from .._exponential import ExponentialMixture
from .._families.durations import simulate, trim, zero_counts
from .._families.exponential import exponential_model, find_maxima, homogeneous_objective
from .._fitting import generator
from .._resampling import (
    N_RESAMPLES,
    as_rows,
    check_simulable,
    checked_workers,
    monte_carlo_pvalue,
    replicate,
)
from .._sklearn import check_arguments
from ._results import LikelihoodRatioTest

# With one feature and two components, more starts than this find nothing new.
_N_INIT = 8


@documented
def exponential_homogeneity_test(
    x: ArrayLike,
    *,
    strategy: str = "screened",
    n_trim: int = 0,
    n_simulations: int = 9999,
    sample_weight: ArrayLike | None = None,
    censored: ArrayLike | None = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int = 0,
) -> LikelihoodRatioTest:
    """Test one exponential distribution against a mixture of two.

    The statistic is twice the gain in log-likelihood. Its null distribution is free of the
    scale, and is simulated with the same strategy and trimming. If the data are rounded
    or censored, so are the simulated samples, at the fitted mean.

    Parameters
    ----------
    x : array-like of shape (n_samples,) or (n_samples, 1)
        The durations.
    strategy : {"screened", "mean", "minmax", "maximum", "multistart"}, default="screened"
        How the mixture is fitted; see `~skmix.ExponentialMixture`. It defines the test.
    n_trim : int, default=0
        Leave out so many of the smallest observations.
    n_simulations : int, default=9999
        Number of simulated samples.
    $sample_weight
    censored : array-like of bool of shape (n_samples,), default=None
        True where a duration had not ended.
    $parallel_parameters

    Returns
    -------
    result : object
        With ``statistic``, ``pvalue``, ``null_distribution``, and the fitted ``null`` and
        ``alternative``.

    Examples
    --------
    >>> from skmix.datasets import load_coal_intervals
    >>> from skmix.inference import exponential_homogeneity_test
    >>> x = load_coal_intervals().data
    >>> result = exponential_homogeneity_test(x, n_simulations=199, random_state=0)
    >>> round(result.statistic, 1), result.pvalue
    (25.5, 0.005)
    """
    caller = "exponential_homogeneity_test"
    check_arguments(caller, n_simulations=(n_simulations, N_RESAMPLES))
    workers = checked_workers(caller, n_jobs, random_state, verbose)
    x, rng = as_rows(x), generator(random_state)
    seed = int(rng.integers(2**31))
    null, alternative = (
        ExponentialMixture(
            k, strategy=strategy, n_trim=n_trim, n_init=_N_INIT, random_state=seed
        )
        for k in (1, 2)
    )
    if null._fit(x, sample_weight, censored).n_features_in_ != 1:
        raise ValueError("x must be one column of durations. For several, use order_test.")
    alternative._fit(x, sample_weight, censored, held=[])
    sample = null._fitted_sample(x, sample_weight, censored)
    check_simulable(sample)

    # The data show whether they were floored only if many are 0. Otherwise any zero
    # is taken as a sign of it.
    zeros, step = zero_counts(sample), sample.frame.step
    cells = null._cells / sample.frame.scale
    recording = (
        cells if cells.any() else np.array([step, step if zeros.any() else step / 2])
    )
    mean = null.means_[0, 0] / sample.frame.scale[0]
    if null._zeros_left_out or (zeros.any() and not step.any()) or step[0] > mean / 10:
        warnings.warn(
            "x has zeros or is coarsely rounded, so the test's level holds only roughly. "
            "Use more exact durations if you have them.",
            UserWarning,
            stacklevel=2,
        )
    effort = alternative._effort(SERIAL)
    if strategy == "screened":
        effort = effort.at_most(1e-8, 1000)
    statistic = _statistic(sample, cells, strategy, effort, np.random.default_rng(seed))
    job = (sample, mean, recording, cells, n_trim, strategy, effort)
    simulated = np.array(
        replicate(_simulated_statistic, job, sample.n_rows, n_simulations, rng, workers)
    )
    return LikelihoodRatioTest(
        f"Test of one exponential against two, strategy {strategy!r}",
        statistic,
        monte_carlo_pvalue(statistic, simulated),
        null,
        alternative,
        null_distribution=simulated,
    )


def _simulated_statistic(job: tuple[Any, ...], rng: np.random.Generator) -> float:
    sample, mean, recording, cells, n_trim, strategy, effort = job
    rows = rng.exponential(mean, (round(sample.total) + n_trim, 1))
    simulated = trim(simulate(sample, rows, recording, rng), n_trim)
    return _statistic(simulated, cells, strategy, effort, rng)


def _statistic(
    sample: Sample, cells: Array, strategy: str, effort: Effort, rng: np.random.Generator
) -> float:
    model = exponential_model(sample, 2, cells)
    best = find_maxima(model, sample, strategy, effort, rng)[1]
    gain = 2 * sample.total * (best.objective - homogeneous_objective(model, sample))
    # A spike on the zeros has no likelihood to speak of, and is no evidence.
    return gain if gain > 1e-9 and not best.verdict.collapsed else 0.0
