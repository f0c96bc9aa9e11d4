"""The default choice among fits with noise: by evidence, less a penalty for dense noise.

``NoiseSearch`` uses this under ``selection="evidence"``. For the evidence of a uniform, see
"Other estimators" in docs/evidence.md.

Neither the Occam factor nor the penalty grows faster than log n, while a real gain grows as n.
So a uniform that is there wins in the end, however dense it is, and one that is not there is
left out.
"""

from collections.abc import Sequence

import numpy as np

from ..._data.sample import Sample
from ..._families.prior import assess
from ..._families.uniform.evidence import NOISE_PRIOR_BETA
from ..._search.maxima import Maximum
from ..._typing import Array
from .ends import Noisy, excess_log_density
from .outliers import outlier_gains

# The penalty, in log-likelihood, for each factor of e by which a uniform is too dense for
# noise. It was chosen on simulations of 50 and 200 rows of one feature, with and without noise.
_PENALTY_PER_LOG_DENSITY = 5.0


def required_gains(family: Noisy, sample: Sample, params: Array) -> Array:
    """Return the log-likelihood that the uniforms must gain to be accepted; also for a stack.

    The amount is for all rows together. It is the penalty for dense noise, less the log prior
    of the uniforms' weight and bounds and the log odds for noise. It is a cheap substitute for
    the evidence while many bounds are being tried.
    """
    gaussian_weight = family.split(params).weights.sum(axis=-1)
    log_prior = family.log_occam_factor_of_bounds(sample, params) + (
        NOISE_PRIOR_BETA - 1
    ) * np.log(gaussian_weight)
    log_prior += _log_odds_for_noise(family, sample, params)
    return _dense_noise_penalty(family, params) - log_prior


def _log_odds_for_noise(family: Noisy, sample: Sample, params: Array) -> Array:
    """Return the prior log odds in favour of noise, at least 0; also for a stack.

    Whoever fits this model expects noise, so the odds refund the Occam factor of one of each
    uniform's 2 x n_features bounds.
    """
    return -family.log_occam_factor_of_bounds(sample, params) / (2 * family.n_features)


def _dense_noise_penalty(family: Noisy, params: Array) -> Array:
    """Return the penalty for a uniform that is too dense for noise, or 0; also for a stack.

    A uniform is too dense if its weight x density is over a quarter of the lowest Gaussian
    peak. The penalty is in log-likelihood.
    """
    return _PENALTY_PER_LOG_DENSITY * np.maximum(excess_log_density(family, params), 0.0)


def choose_by_evidence(
    family: Noisy, sample: Sample, maxima: Sequence[Maximum], noise_free: Maximum
) -> Maximum:
    """Return the one of ``maxima`` and ``noise_free`` that has the highest adjusted evidence.

    Each of ``maxima`` gains the larger of the prior log odds for noise and what a better shape
    of noise than a uniform would add, and pays the penalty for dense noise. ``noise_free`` is
    the fit of the Gaussians alone, with half a row of noise, and gets neither adjustment.
    """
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
    log_uniform_factors = family.log_occam_factor_of_noise(
        sample, statistics, params[indices]
    )
    scores -= np.where(n_noise[indices] < 1, log_uniform_factors, 0.0)
    return candidates[indices[scores.argmax()]]
