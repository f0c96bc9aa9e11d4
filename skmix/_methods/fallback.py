"""The default penalised fit, as a fallback for methods that have no penalty.

The profile, invariant and noise methods call it during their search, when their maxima are all
spurious or are distorted by a few isolated rows.
"""

from collections.abc import Iterable

import numpy as np

from .._data.sample import Sample
from .._engine.passes import log_likelihood
from .._engine.runs import EMOptions
from .._families.gaussian.family import Gaussian
from .._families.prior import HasPrior
from .._search.choice import penalized_maxima
from .._search.maxima import Maximum
from .._search.starts import varied_starts
from .._typing import Array

# The gain in log-likelihood at which a fallback overrules a method's answer.
MIN_FALLBACK_GAIN = 10.0


def penalized_fit(
    family: HasPrior, sample: Sample, starts: Array, options: EMOptions
) -> Maximum:
    """Return the best maximum from ``starts`` under the estimated penalty.

    The maximum's ``objective`` is replaced by the unpenalised log-likelihood per row, so that
    it compares with ordinary maxima.
    """
    best = penalized_maxima(family, sample, starts, options)[0]
    best.objective = float(log_likelihood(family, sample, best.params, options.workers))
    best.objective /= sample.total
    return best


def penalized_fallback(
    family: Gaussian,
    sample: Sample,
    regular: Maximum | None,
    maxima: Iterable[Maximum],
    options: EMOptions,
    rng: np.random.Generator,
) -> Maximum | None:
    """Return the default penalised fit if it should replace a method's answer, or else None.

    ``regular`` is the method's best maximum that is not spurious. If that is None, the
    penalised fit is always returned. Otherwise it is tried only if one of ``maxima`` has a
    component on a few isolated rows, since a component must then collapse on them or stretch to
    reach them. It must beat ``regular`` by ``MIN_FALLBACK_GAIN`` in log-likelihood.
    """
    if regular and not any(maximum.degeneracy.isolated for maximum in maxima):
        return None
    best = penalized_fit(
        family, sample, varied_starts(family, sample, options, rng), options
    )
    if regular and (best.objective - regular.objective) * sample.total < MIN_FALLBACK_GAIN:
        return None
    return best
