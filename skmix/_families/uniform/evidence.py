"""What uniform noise adds to the evidence: Occam factors for its weights and its bounds.

``WithNoise`` adds them to its components' factors. See docs/evidence.md, "Other estimators".
"""

import math

import numpy as np
from scipy.special import gammaln, xlogy

from ..._data.sample import Sample
from ..._typing import Array

# Noise is expected to be a minority: its weight is Beta(1, NOISE_PRIOR_BETA), with a mean of a
# ninth. This was chosen on simulations of 50 and 200 rows of one feature, with and without
# noise.
NOISE_PRIOR_BETA = 8.0


def for_weights(counts: Array, weights: Array, total: float) -> Array:
    """Return the log Occam factor of the uniforms' weights: a scalar, or (n_runs,) for a stack.

    The factor is the marginal likelihood of the rows' division between the uniforms and the
    components, over its likelihood at ``weights``. The prior is Dirichlet(1, ..., 1,
    NOISE_PRIOR_BETA). ``counts`` has each uniform's share of the ``total`` rows, in rows. It
    and ``weights`` have the shape (..., n_uniform).
    """
    n_uniform, n_clustered = counts.shape[-1], total - counts.sum(axis=-1)
    log_marginal = (
        gammaln(counts + 1).sum(axis=-1)
        + gammaln(n_clustered + NOISE_PRIOR_BETA)
        - math.lgamma(total + n_uniform + NOISE_PRIOR_BETA)
        + math.lgamma(n_uniform + NOISE_PRIOR_BETA)
        - math.lgamma(NOISE_PRIOR_BETA)
    )
    clustered_weight = np.maximum(1 - weights.sum(axis=-1), 1e-300)
    return (
        log_marginal
        - xlogy(counts, weights).sum(axis=-1)
        - n_clustered * np.log(clustered_weight)
    )


def log_occam_factor_of_bounds(sample: Sample, weights: Array, sides: Array) -> Array:
    """Return the log Occam factor of the uniforms' bounds: a scalar, or (n_runs,) for a stack.

    The factor is the likelihood averaged over all bounds within the data's range, over its
    maximum. A uniform with r rows that spans the share s of a feature's range contributes
    -log(1 + r (r - 1) / (2 s^2)); see docs/evidence.md, "Other estimators". ``weights`` has the
    shape (..., n_uniform), and the standardised ``sides`` (..., n_uniform, n_features).
    """
    scaling = sample.scaling
    data_ranges = np.ptp(scaling.bounds[scaling.kept], axis=1) / scaling.scale
    counts = weights[..., None] * sample.total / sample.rows_per_draw
    pairs = counts * np.maximum(counts - 1, 0) / 2
    return -np.log1p(pairs * np.maximum(data_ranges / sides, 1.0) ** 2).sum(axis=(-2, -1))
