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
from .ends import Noisy, excess_log_density
from .outliers import outlier_gains

# The penalty for each e-fold by which a uniform is too thick for noise. It was chosen on
# simulations of 50 and 200 rows of one feature, with and without noise.
_PENALTY_PER_LOG_DENSITY = 5.0


def required_gains(family: Noisy, sample: Sample, params: Array) -> Array:
    """What the uniforms must gain in log-likelihood to be believed; also for a stack.

    It stands in for the evidence while many ends are being tried.
    """
    gaussian_weight = family.split(params).weights.sum(axis=-1)
    log_prior = family.for_ends(sample, params) + (MINORITY - 1) * np.log(gaussian_weight)
    log_prior += _log_odds_for_noise(family, sample, params)
    return _dense_noise_penalty(family, params) - log_prior


def _log_odds_for_noise(family: Noisy, sample: Sample, params: Array) -> Array:
    """Whoever fits this model expects noise, so one end of each uniform costs nothing."""
    return -family.for_ends(sample, params) / (2 * family.n_features)


def _dense_noise_penalty(family: Noisy, params: Array) -> Array:
    return _PENALTY_PER_LOG_DENSITY * np.maximum(excess_log_density(family, params), 0.0)


def choose_by_evidence(
    family: Noisy, sample: Sample, maxima: Sequence[Maximum], noise_free: Maximum
) -> Maximum:
    """The best of these maxima, or the ``clean`` fit if none of them gains what it must."""
    sample, candidates = sample.subsample, [*maxima, noise_free]
    params = np.array([maximum.params for maximum in candidates])
    noisy_params = params[:-1]
    bonuses = np.maximum(
        outlier_gains(family, sample, noisy_params),
        _log_odds_for_noise(family, sample, noisy_params),
    )
    bonuses -= _dense_noise_penalty(family, noisy_params)
    assessments = assess(family, sample, params)
    indices = [each.place for each in assessments]
    scores = [each.log_evidence for each in assessments] + np.append(bonuses, 0.0)[indices]
    # A fit with less than a row of noise stands for a model that has no uniform to pay for.
    n_noise = family.boxes(params).weights.sum(axis=1) * sample.n_drawn
    statistics = np.array([each.statistics for each in assessments])
    log_uniform_factors = family.for_uniforms(sample, statistics, params[indices])
    scores -= np.where(n_noise[indices] < 1, log_uniform_factors, 0.0)
    return candidates[indices[scores.argmax()]]
