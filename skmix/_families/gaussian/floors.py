"""The floors under the variances of Gaussians, and which variances of a fit they have set.

``Gaussian`` inherits its floors from ``FlooredGaussians``, and applies them in the M-step and
the evidence. After a fit, the Gaussian methods call ``mark_narrow_rows`` and
``binds_in_some_direction`` to report the estimates that come from a floor.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._data.repeats import Repeats
from ..._data.sample import Sample
from ..._engine.passes import posterior
from ..._typing import Array
from ..protocols import Parametric
from .matrices import add_to_variances, all_exceed, diagonals, is_diagonal
from .parameters import GaussianParameters
from .structures import Structure

# A floor also acts through the penalty and through what components share, and can then leave a
# variance this many times above itself.
MAX_RATIO_TO_FLOOR = 4.0


@dataclass(frozen=True)
class FlooredGaussians(GaussianParameters):
    """Gaussian components whose standard deviations are at least half a rounding step.

    For an even grid that is a ``floor`` on the variances, of shape (n_features,). A component
    that rests on a repeated value has that value's floor, which is in ``repeats``.
    """

    floor: Array
    repeats: Mapping[int, Repeats] = field(default_factory=dict, kw_only=True)  # by feature

    @cached_property
    def _highest_floors(self) -> Array:
        """Each feature's highest variance floor at a repeated value, or 0 if it has none."""
        floors = np.zeros(self.n_features)
        floors[list(self.repeats)] = [r.floors.max() ** 2 for r in self.repeats.values()]
        return floors

    def variance_floors(self, means: Array, variances: Array) -> Array:
        """Return the floors under the variances of components that have these means.

        Both arguments have the shape (..., n_components, n_features), and the result
        broadcasts to it. To save time, the floor of a repeated value is looked up only in the
        columns where some variance is small enough for it to matter.
        """
        if not self.repeats:
            return self.floor
        is_near = variances < MAX_RATIO_TO_FLOOR * self._highest_floors
        features = np.flatnonzero(is_near.reshape(-1, self.n_features).any(axis=0)).tolist()
        if not (features := [f for f in features if f in self.repeats]):
            return self.floor
        floors = np.broadcast_to(self.floor, means.shape).copy()
        for f in features:
            repeat_floors = self.repeats[f].variance_floors(means[..., f])
            floors[..., f] = np.maximum(self.floor[f], repeat_floors)
        return floors

    def widen_about_repeats(self, means: Array, covariances: Array) -> Array | float:
        """Raise, in place, the variances of the components that rest on a repeated value.

        Return what was added to each variance, which broadcasts to the shape of ``means``.
        """
        variances = diagonals(covariances)
        floors = self.variance_floors(means, variances)
        if floors is self.floor:
            return 0.0
        shortfalls = np.maximum(floors - variances, 0.0) * (floors > self.floor)
        add_to_variances(covariances, shortfalls)
        return shortfalls

    def floors(self, params: Array) -> Array:
        """Return an array like ``params`` with the floor at each variance, and 0 elsewhere."""
        floors, (_, means, covariances) = np.zeros(params.shape), self.split(params)
        add_to_variances(
            self.split(floors).covariances,
            self.variance_floors(means, diagonals(covariances)),
        )
        return floors

    @cached_property
    def _highest_grid_variances(self) -> Array:
        """The squared half-width of each feature's widest interval around a repeated value.

        It is 0 unless the feature's values lie on an uneven grid, as ratios of counts do.
        """
        highest = np.zeros(self.n_features)
        highest[list(self.repeats)] = [
            r.cell_spreads.max() ** 2 for r in self.repeats.values()
        ]
        return highest

    def gain_from_grid(self, params: Array) -> Array:
        """Return the log-likelihood per row gained by being narrower than the data resolve.

        That concerns values on an uneven grid, such as ratios of counts. A component with the
        standard deviation s, where an uneven grid has the spread g > s, gains log(g / s) for
        each of its rows; see "The approximation" in docs/evidence.md. For a stack there is one
        number for each run.
        """
        weights, means, covariances = self.split(params)
        gains, variances = np.zeros(weights.shape), diagonals(covariances)
        if self.repeats:
            narrow = (variances < self._highest_grid_variances).reshape(-1, self.n_features)
            for f in np.flatnonzero(narrow.any(axis=0)).tolist():
                grid_variances = self.repeats[f].grid_variances(means[..., f])
                gains += np.log(np.maximum(grid_variances / variances[..., f], 1.0)) / 2
        return (weights * gains).sum(axis=-1)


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
    """Return whether any full covariance matrix is down to its floor along some direction.

    The result is always False for diagonal covariances.
    """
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
    values = sample.recorded_transposed[features]
    means = family.split(params).means[:, features]
    scatters = [np.nan_to_num(values - m[:, None]) ** 2 @ r for m, r in zip(means, resp)]
    return resp @ ~np.isnan(values).T, np.array(scatters)
