"""The likelihood ratio test of one exponential against two, of Seidel and Sevcikova."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.rows import Rows
from .._docs import documented
from .._engine.resampling import check_simulable, generator, monte_carlo_pvalue, replicate
from .._estimators.exponential import ExponentialMixture
from .._methods.exponential.homogeneity import HomogeneityTest
from .._shell.access import fit_quietly, frozen_fit, training_sample, vector_as_column
from .._sklearn import check_arguments
from ._arguments import N_RESAMPLES, checked_workers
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
        Number of smallest observations to leave out.
    n_simulations : int, default=9999
        Number of simulated samples.
    $sample_weight
    censored : array-like of bool of shape (n_samples,), default=None
        True where a duration had not ended.
    $parallel_parameters

    Returns
    -------
    result : LikelihoodRatioTest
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
    x, rng = vector_as_column(x), generator(random_state)
    seed = int(rng.integers(2**31))
    null, alternative = (
        ExponentialMixture(
            k, strategy=strategy, n_trim=n_trim, n_init=_N_INIT, random_state=seed
        )
        for k in (1, 2)
    )
    if null.fit(x, None, sample_weight, censored).n_features_in_ != 1:
        raise ValueError("x must be one column of durations. For several, use order_test.")
    rows = Rows(x, sample_weight, censored)
    fit_quietly(alternative, rows)
    sample = training_sample(null, rows)
    check_simulable(sample)

    test = HomogeneityTest.from_null(frozen_fit(null), sample)
    if test.level_is_approximate:
        warnings.warn(
            "x has zeros or is coarsely rounded, so the test's level holds only roughly. "
            "Use more exact durations if you have them.",
            UserWarning,
            stacklevel=2,
        )
    statistic = test.statistic(sample, np.random.default_rng(seed))
    simulate = HomogeneityTest.simulated_statistic
    simulated = np.array(
        replicate(simulate, test, sample.n_rows, n_simulations, rng, workers)
    )
    return LikelihoodRatioTest(
        f"Test of one exponential against two, strategy {strategy!r}",
        statistic,
        monte_carlo_pvalue(statistic, simulated),
        null,
        alternative,
        null_distribution=simulated,
    )
