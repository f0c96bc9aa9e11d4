"""Coordinates for discrete features, in which the search can run k-means and cut groups.

Codes are not distances. A level becomes an indicator, and a count its square root, which has
about the same variance at every rate (Anscombe's transform). Only a subsample is ever embedded.
"""

import numpy as np

from ..._typing import Array
from .discrete import Discrete

# The variance of a uniform over one step. With this floor, a cut along a single indicator gains
# nothing, which is also true of the likelihood.
VARIANCE_FLOOR = 1 / 12
_MAX_INDICATORS = 16  # for one feature; the codes put its commonest levels first
_ANSCOMBE_SHIFT, _ANSCOMBE_VARIANCE = 3 / 8, 1 / 4


def _embedded_levels(discrete: Discrete) -> tuple[Array, Array]:
    """Return the feature and the code of each level that gets an indicator, (n_indicators,).

    One indicator is enough for two levels, and a constant feature needs none.
    """
    sizes = discrete.table_sizes
    n_indicators = np.where(sizes <= 2, sizes - 1, np.minimum(sizes, _MAX_INDICATORS))
    n_indicators[:1] += (
        not n_indicators.any() and not discrete.n_counts
    )  # at least one axis
    features = np.arange(sizes.size).repeat(n_indicators)
    return features, np.arange(features.size) - features.searchsorted(features)


def embed_rows(discrete: Discrete, columns: Array) -> Array:
    """Return the rows' coordinates, of shape (n_axes, n_rows). A gap gets the overall mean.

    ``columns`` has the discrete features, of shape (n_categorical + n_counts, n_rows).
    """
    features, codes = _embedded_levels(discrete)
    shares = discrete.overall_shares[discrete.offsets[features] + codes]
    values, counts = columns[features], columns[discrete.n_categorical :]
    indicators = np.where(np.isnan(values), shares[:, None], values == codes[:, None])
    counts = np.where(np.isnan(counts), discrete.overall_rates[:, None], counts)
    return np.vstack([indicators, np.sqrt(counts + _ANSCOMBE_SHIFT)])


def embed_components(discrete: Discrete, params: Array) -> tuple[Array, Array]:
    """Return the components' means and variances in the coordinates of ``embed_rows``.

    Both have the shape (n_components, n_axes), after a leading axis if ``params`` is a stack.
    """
    features, codes = _embedded_levels(discrete)
    probabilities, rates = discrete.from_roots(params)
    shares = probabilities[..., discrete.offsets[features] + codes]
    means = np.concatenate([shares, np.sqrt(rates + _ANSCOMBE_SHIFT)], axis=-1)
    variances = [shares * (1 - shares), np.full(rates.shape, _ANSCOMBE_VARIANCE)]
    return means, np.maximum(np.concatenate(variances, axis=-1), VARIANCE_FLOOR)
