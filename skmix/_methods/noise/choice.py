"""The default choice among fits with noise: their evidence, and whether the noise is thin.

Neither cost grows faster than log n, while a real gain grows as n. So a uniform that is there
wins in the end, however thick it is, and one that is not there is left out.
"""

from collections.abc import Sequence

import numpy as np

from ..._data.sample import Sample
from ..._families.prior import assess
from ..._families.uniform.evidence import MINORITY
from ..._search.maxima import Maximum
from ..._typing import Array
from .ends import Noisy, thickness
from .outliers import outlier_gains

# The penalty for each e-fold by which a uniform is too thick for noise. It was chosen on
# simulations of 50 and 200 rows of one feature, with and without noise.
_PER_THICKNESS = 5.0


def required_gains(family: Noisy, sample: Sample, params: Array) -> Array:
    """What the uniforms must gain in log-likelihood to be believed; also for a stack.

    It stands in for the evidence while many ends are being tried.
    """
    clustered = family.split(params).weights.sum(axis=-1)
    log_prior = family.for_ends(sample, params) + (MINORITY - 1) * np.log(clustered)
    log_prior += _log_odds_for_noise(family, sample, params)
    return _thickness_penalty(family, params) - log_prior


def _log_odds_for_noise(family: Noisy, sample: Sample, params: Array) -> Array:
    """Whoever fits this model expects noise, so one end of each uniform costs nothing."""
    return -family.for_ends(sample, params) / (2 * family.n_features)


def _thickness_penalty(family: Noisy, params: Array) -> Array:
    return _PER_THICKNESS * np.maximum(thickness(family, params), 0.0)


def most_credible(
    family: Noisy, sample: Sample, maxima: Sequence[Maximum], clean: Maximum
) -> Maximum:
    """The best of these maxima, or the ``clean`` fit if none of them gains what it must."""
    sample, rivals = sample.subsample, [*maxima, clean]
    params = np.array([maximum.params for maximum in rivals])
    noisy = params[:-1]
    gains = np.maximum(
        outlier_gains(family, sample, noisy), _log_odds_for_noise(family, sample, noisy)
    )
    gains -= _thickness_penalty(family, noisy)
    found = assess(family, sample, params)
    places = [each.place for each in found]
    merits = [each.log_evidence for each in found] + np.append(gains, 0.0)[places]
    # A fit with less than a row of noise stands for a model that has no uniform to pay for.
    n_noise = family.boxes(params).weights.sum(axis=1) * sample.n_drawn
    statistics = np.array([each.statistics for each in found])
    paid = family.for_uniforms(sample, statistics, params[places])
    merits -= np.where(n_noise[places] < 1, paid, 0.0)
    return rivals[places[merits.argmax()]]
