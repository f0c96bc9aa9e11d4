"""The default choice among fits with noise: their evidence, less a price for the uniforms.

The price grows no faster than log n, while a real gain grows as n. So a uniform that is
there wins in the end, however thick it is, and one that is not there is left out.
"""

from collections.abc import Sequence

import numpy as np

from ..._data.sample import Sample
from ..._engine.search import Maximum
from ..._typing import Array
from ..penalized.evidence import assess
from ..penalized.tails import outlier_gains
from .ends import Noisy, thickness

# These were chosen on simulations of 50 and 200 rows of one feature, with and without noise.
_PER_THICKNESS = 5.0  # the price of each e-fold by which a uniform is too thick for noise
_MINORITY = 7.0  # the prior on the noise's weight w goes as (1 - w) to this power


def prices(family: Noisy, sample: Sample, params: Array) -> Array:
    """What the uniforms must gain in log-likelihood to be believed; also for a stack."""
    return _price_of_ends(family, sample, params) + _price_of_noise(family, params)


def _price_of_ends(family: Noisy, sample: Sample, params: Array) -> Array:
    """By how much the likelihood, averaged over all ends in the range, is below its maximum."""
    boxes = family.boxes(params)
    counts = boxes.weights[..., None] * sample.total / sample.rows_per_draw
    shares = boxes.sides / np.maximum(np.ptp(sample.rows, axis=1), boxes.sides)
    each = np.log1p(counts * np.maximum(counts - 1, 0) / 2 / shares**2)
    # Whoever fits this model expects noise, so one end goes free.
    return each.sum(axis=(-2, -1)) * (1 - 0.5 / family.n_features)


def _price_of_noise(family: Noisy, params: Array) -> Array:
    excess = np.maximum(thickness(family, params), 0.0)
    clustered = family.split(params).weights.sum(axis=-1)
    return _PER_THICKNESS * excess - _MINORITY * np.log(clustered)


def most_credible(
    family: Noisy, sample: Sample, maxima: Sequence[Maximum], clean: Maximum
) -> Maximum:
    """The best of these maxima, or the ``clean`` fit if none of them earns its price."""
    sample, rivals = sample.subsample, [*maxima, clean]
    params = np.array([maximum.params for maximum in rivals])
    noisy = params[:-1]
    # The Gaussians get no credit for heavy tails here, since far rows are what noise is for.
    reshaped = outlier_gains(family, sample, family.factorize(noisy))
    gains = np.maximum(reshaped, -_price_of_ends(family, sample, noisy))
    gains -= _price_of_noise(family, noisy)
    found = assess(family, sample, params, tails=np.append(gains, 0.0))
    return rivals[found.valid[found.evidence.argmax()]]
