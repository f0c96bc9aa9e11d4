"""Likelihood ratio tests of the number of components and of equal variances."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike
from scipy.special import chdtrc

from .._data.rows import Rows
from .._docs import documented
from .._engine.resampling import generator, monte_carlo_pvalue
from .._estimators.penalized import PenalizedGaussianMixture
from .._methods.order_test import bootstrap_likelihood_ratios
from .._reports.fit_warnings import warn_caller
from .._shell.access import (
    check_mixture,
    check_parameters,
    clone_with_n_components,
    fit_quietly,
    frozen_fit,
    training_sample,
    vector_as_column,
)
from .._shell.selector_base import winner_of
from .._sklearn import check_arguments, count
from ._arguments import N_RESAMPLES, checked_workers
from ._results import LikelihoodRatioTest


@documented
def order_test(
    estimator: Any,
    X: ArrayLike,
    *,
    n_resamples: int = 999,
    sample_weight: ArrayLike | None = None,
    censored: ArrayLike | None = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int = 0,
) -> LikelihoodRatioTest:
    """Test K components against K + 1 by the parametric bootstrap.

    Resamples are drawn from the fit with K components, and rounded and censored like the
    data. The data and the resamples all get the same short search.

    Parameters
    ----------
    estimator : skmix estimator
        One of skmix's mixtures. Its ``n_components`` is K; clones of it are fitted. A
        `~skmix.MixtureSelector` stands for its winner.
    $data
    n_resamples : int, default=999
        Number of simulated samples.
    $sample_weight
    $censored
    $parallel_parameters

    Returns
    -------
    result : LikelihoodRatioTest
        With ``statistic``, twice the gain in log-likelihood; ``pvalue``, which is
        (1 + exceedances) / (1 + n_resamples); ``null_distribution``; and the fitted
        ``null`` and ``alternative``.

    Examples
    --------
    >>> from skmix import PenalizedGaussianMixture
    >>> from skmix.datasets import load_acidity
    >>> from skmix.inference import order_test
    >>> one = PenalizedGaussianMixture(1)
    >>> order_test(one, load_acidity().data, n_resamples=99, random_state=0).pvalue
    0.01
    """
    rows = Rows(vector_as_column(X), sample_weight, censored)
    estimator = winner_of(estimator, rows)
    check_mixture(estimator, rows)
    check_parameters(estimator)
    check_arguments("order_test", n_resamples=(n_resamples, N_RESAMPLES))
    workers = checked_workers("order_test", n_jobs, random_state, verbose)
    rng, k = generator(random_state), estimator.n_components
    seed = int(rng.integers(2**31))
    null, alternative = (
        clone_with_n_components(estimator, size, random_state=seed) for size in (k, k + 1)
    )
    warn_caller(fit_quietly(null, rows))
    # A spare component is expected under the null, so its warnings are not news.
    fit_quietly(alternative, rows)
    sample = training_sample(null, rows)
    statistic, simulated = bootstrap_likelihood_ratios(
        frozen_fit(null), frozen_fit(alternative).method, sample, n_resamples, rng, workers
    )
    return LikelihoodRatioTest(
        f"Bootstrap test of {k} against {k + 1} components",
        statistic,
        monte_carlo_pvalue(statistic, simulated),
        null,
        alternative,
        null_distribution=simulated,
    )


@documented
def equal_variance_test(
    X: ArrayLike,
    n_components: int = 2,
    *,
    sample_weight: ArrayLike | None = None,
    random_state: Any = None,
) -> LikelihoodRatioTest:
    """Test whether the components of a Gaussian mixture share one covariance.

    This is the penalised likelihood ratio test of section 4.4 of Chen, Tan and Zhang
    (2008). Its penalty is the weak one that they call P0, of strength 1/n on the scale of the
    central half of the rows. It takes the number of components as known.

    Parameters
    ----------
    $data
    n_components : int, default=2
        Number of components, at least 2.
    $sample_weight
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starts of the two fits.

    Returns
    -------
    result : LikelihoodRatioTest
        With ``statistic``, its chi-squared ``df`` and ``pvalue``, and the fitted ``null``
        and ``alternative``.

    Examples
    --------
    >>> from skmix.datasets import load_acidity
    >>> from skmix.inference import equal_variance_test
    >>> result = equal_variance_test(load_acidity().data, random_state=0)
    >>> round(result.statistic, 2), result.df, round(result.pvalue, 3)
    (2.61, 1, 0.106)
    """
    check_arguments("equal_variance_test", n_components=(n_components, [count(2)]))
    X = vector_as_column(X)
    null, alternative = (
        PenalizedGaussianMixture(
            n_components,
            covariance_type=covariance_type,
            penalty="1/n",
            penalty_scale="interquartile",
            random_state=random_state,
        ).fit(X, sample_weight=sample_weight)
        for covariance_type in ("tied", "full")
    )
    sample = training_sample(null, Rows(X, sample_weight))
    statistic = max(0.0, 2 * sample.total * (alternative.lower_bound_ - null.lower_bound_))
    df = (n_components - 1) * sample.n_features * (sample.n_features + 1) // 2
    title = f"Test of equal variances among {n_components} components"
    return LikelihoodRatioTest(
        title, statistic, float(chdtrc(df, statistic)), null, alternative, df
    )
