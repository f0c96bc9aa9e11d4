"""Which variances of a fit were set by a floor, and so are no estimates."""

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import posterior
from ..._typing import Array
from ..protocols import Parametric
from .matrices import add_to_variances, all_exceed, is_diagonal
from .structures import Structure

# A floor also acts through the penalty and through what components share, and can then leave a
# variance this many times above itself.
MAX_RATIO_TO_FLOOR = 4.0


def mark_narrow_rows(
    family: Parametric, structure: Structure, sample: Sample, params: Array, floored: Array
) -> None:
    """Mark each variance that is near its floor while the component's rows vary by less.

    ``floored`` is a mask in the layout of ``params``, and is changed in place.
    """
    floors = family.variances(family.floors(params))
    is_near = family.variances(params) < MAX_RATIO_TO_FLOOR * floors
    features = np.flatnonzero(is_near.any(axis=0))
    if not features.size:
        return
    if structure.spherical:
        features = np.arange(family.n_features)
    counts, scatters = _scatters(family, sample.subsample, params, features)
    shared_axes = (0,) * structure.tied + (1,) * structure.spherical
    variances = scatters.sum(shared_axes, keepdims=True) / (
        counts.sum(shared_axes, keepdims=True) + 1e-300
    )
    is_near[:, features] &= variances < floors[:, features]
    add_to_variances(family.split(floored).covariances, is_near)


def binds_in_some_direction(family: Parametric, params: Array) -> bool:
    """Return whether a whole covariance matrix is down to its floor along any direction."""
    covariances = family.split(params).covariances
    floors = family.variances(family.floors(params))
    return not (is_diagonal(covariances) or all_exceed(covariances, 1.001 * floors))


def _scatters(
    family: Parametric, sample: Sample, params: Array, features: Array
) -> tuple[Array, Array]:
    """Return each component's count of observed values and their sum of squared deviations.

    Both have the shape (n_components, len(features)).
    """
    out = posterior(family, params, sample.columns, family.n_parts)
    resp = out[1 : 1 + family.n_components, : sample.n_rows] * sample.counts
    values = sample.recorded[features]
    means = family.split(params).means[:, features]
    scatters = [np.nan_to_num(values - m[:, None]) ** 2 @ r for m, r in zip(means, resp)]
    return resp @ ~np.isnan(values).T, np.array(scatters)
