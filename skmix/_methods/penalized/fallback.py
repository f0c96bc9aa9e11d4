"""The default penalised fit, for the methods that have no penalty of their own."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import log_likelihood
from ..._engine.runs import EMOptions
from ..._engine.search import Maximum
from ..._families.gaussian.family import Gaussian
from ..._typing import Array
from .automatic import AutomaticSearch

# The gain in log-likelihood at which a fallback overrules a method's own answer.
FAR_LIKELIER = 10.0


def penalized_fit(
    family: Any, sample: Sample, starts: Array, options: EMOptions
) -> Maximum:
    """The fit with the default penalty, but the plain log-likelihood as its objective.

    ``family`` is Gaussian, with or without noise.
    """
    best = AutomaticSearch(family, sample, options).maxima(starts)[0]
    best.objective = float(log_likelihood(family, sample, best.params, options.workers))
    best.objective /= sample.total
    return best


def rescue(
    family: Gaussian,
    sample: Sample,
    sound: Maximum | None,
    spikes: Iterable[Maximum],
    options: EMOptions,
    rng: np.random.Generator,
) -> Maximum | None:
    """The default penalised fit, if it is needed.

    It is needed if there is no ``sound`` maximum, or if a few rows stand apart, so that a
    component either collapses on them or stretches to reach them.
    """
    if sound and not any(spike.degeneracy.apart for spike in spikes):
        return None
    best = penalized_fit(family, sample, family.starts(sample, options, rng), options)
    if sound and (best.objective - sound.objective) * sample.total < FAR_LIKELIER:
        return None
    return best
