"""What uniform noise adds to the evidence: Occam factors for its weight and its ends."""

import math

import numpy as np
from scipy.special import gammaln, xlogy

from ..._data.sample import Sample
from ..._typing import Array

# Noise is expected to be a minority: its weight is Beta(1, MINORITY), with a mean of a ninth.
# This was chosen on simulations of 50 and 200 rows of one feature, with and without noise.
MINORITY = 8.0


def for_weights(counts: Array, weights: Array, total: float) -> Array:
    """The log factor for uniforms that hold so many of ``total`` rows; also for a stack."""
    n_uniform, n_clustered = counts.shape[-1], total - counts.sum(axis=-1)
    log_marginal = (
        gammaln(counts + 1).sum(axis=-1)
        + gammaln(n_clustered + MINORITY)
        - math.lgamma(total + n_uniform + MINORITY)
        + math.lgamma(n_uniform + MINORITY)
        - math.lgamma(MINORITY)
    )
    clustered_weight = np.maximum(1 - weights.sum(axis=-1), 1e-300)
    return (
        log_marginal
        - xlogy(counts, weights).sum(axis=-1)
        - n_clustered * np.log(clustered_weight)
    )


def for_ends(sample: Sample, weights: Array, sides: Array) -> Array:
    """The log of the likelihood averaged over all ends in the range, over its maximum."""
    scaling = sample.scaling
    data_ranges = np.ptp(scaling.bounds[scaling.kept], axis=1) / scaling.scale
    counts = weights[..., None] * sample.total / sample.rows_per_draw
    pairs = counts * np.maximum(counts - 1, 0) / 2
    return -np.log1p(pairs * np.maximum(data_ranges / sides, 1.0) ** 2).sum(axis=(-2, -1))
