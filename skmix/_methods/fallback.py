"""The default penalised fit, for the methods that have no penalty of their own."""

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

# The gain in log-likelihood at which a fallback overrules a method's own answer.
FAR_LIKELIER = 10.0


def penalized_fit(
    family: HasPrior, sample: Sample, starts: Array, options: EMOptions
) -> Maximum:
    """The fit with the default penalty, but the plain log-likelihood as its objective."""
    best = penalized_maxima(family, sample, starts, options)[0]
    best.objective = float(log_likelihood(family, sample, best.params, options.workers))
    best.objective /= sample.total
    return best


def rescue(
    family: Gaussian,
    sample: Sample,
    regular: Maximum | None,
    maxima: Iterable[Maximum],
    options: EMOptions,
    rng: np.random.Generator,
) -> Maximum | None:
    """The default penalised fit, if it is needed.

    It is needed if there is no ``regular`` maximum, or if a few rows are isolated, so that a
    component either collapses on them or stretches to reach them.
    """
    if regular and not any(maximum.degeneracy.isolated for maximum in maxima):
        return None
    best = penalized_fit(
        family, sample, varied_starts(family, sample, options, rng), options
    )
    if regular and (best.objective - regular.objective) * sample.total < FAR_LIKELIER:
        return None
    return best
