"""The parametric bootstrap test of the number of components, for any method.

``skmix.inference`` and ``MixtureSelector`` call ``bootstrap_likelihood_ratios``, and make a
p-value of its results.
"""

from typing import NamedTuple

import numpy as np

from .._data.sample import Sample
from .._engine.passes import log_likelihood
from .._engine.resampling import check_simulable, replicate
from .._engine.runs import EMOptions
from .._engine.workers import Workers
from .._families.base import Family
from .._typing import Array
from .base import Method
from .fit import Fit


class _TestSetup(NamedTuple):
    """What the fits to the data and to every resample of one test have in common."""

    null: Fit
    methods: tuple[Method, Method]  # of the null hypothesis, and of the alternative
    sample: Sample
    options: EMOptions
    # The null fit's family and params, if it has one part and one feature, and so has one
    # maximum and needs no search. Otherwise None.
    single_component: tuple[Family, Array] | None


def bootstrap_likelihood_ratios(
    null: Fit,
    alternative: Method,
    sample: Sample,
    n_resamples: int,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[float, Array]:
    """Return the likelihood ratio statistic on ``sample``, and on samples drawn from ``null``.

    The statistic is twice the gain in log-likelihood of ``alternative`` over the null model.
    The second result has shape (n_resamples,). The resamples stay in the coordinates of
    ``sample``, so nothing is validated twice.
    """
    check_simulable(sample)
    # The test is exact for any search that treats the data and the resamples alike, so
    # both get a short one.
    n_init = (2 * alternative.n_components - 1) * min(sample.n_features, 3)
    n_init = min(n_init, null.method.n_init)
    methods = null.method.for_bootstrap_test(null), alternative.for_bootstrap_test(null)
    single_component = (
        null.resume(sample) if null.family.n_parts == sample.n_features == 1 else None
    )
    test = _TestSetup(
        null, methods, sample, null.method.test_options(n_init), single_component
    )
    statistic = _likelihood_ratio(test, sample, rng)
    simulated = replicate(_simulated_ratio, test, sample.n_rows, n_resamples, rng, workers)
    return statistic, np.array(simulated)


def _simulated_ratio(test: _TestSetup, rng: np.random.Generator) -> float:
    """Return the likelihood ratio statistic on one sample drawn from the null fit."""
    return _likelihood_ratio(test, test.null.simulate(test.sample, rng), rng)


def _likelihood_ratio(test: _TestSetup, sample: Sample, rng: np.random.Generator) -> float:
    """Return twice the alternative's gain in log-likelihood over the null, and at least 0.

    Both models are fitted afresh to ``sample``. No penalty is counted in the log-likelihoods.
    """

    def max_log_likelihood(method: Method) -> float:
        """Return the unpenalised log-likelihood of the fit of ``method`` to ``sample``."""
        if test.single_component and method is test.methods[0]:
            family = test.single_component[0]
            best = test.null.refit(sample, *test.single_component, test.options)
        else:
            result = method.search(sample, test.options, rng)
            family, best = result.family, result.best
        return float(log_likelihood(family, sample, best.params))

    null, alternative = map(max_log_likelihood, test.methods)
    return max(0.0, 2 * (alternative - null))
