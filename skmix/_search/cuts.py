"""Ways to divide rows in two, each with what it would gain in log-likelihood per row.

``moves`` uses them to propose splits, and ``starts`` to find the features and axes that show
groups. Rows are transposed, with shape (n_features, n_rows), and their weights add up to 1.
The gains only say what is worth trying; the model's objective decides what is kept.
"""

import math
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .cut_kernels import N_BINS, N_SHELLS, BallSettings, scan_balls, scan_cuts

MAX_AXES = 32  # the most principal axes or features in which a division is sought
_N_POWER_STEPS = 2  # of subspace iteration for principal axes, which need not be exact
_N_SHAPE_STEPS = 6  # refinements of the quadratic boundary in ``divide_by_shape``


class Division(NamedTuple):
    """A proposal to move some rows into a new group."""

    gain: float  # estimated, in log-likelihood per row
    in_new_group: Array  # a mask of shape (n_rows,)


class Cuts(NamedTuple):
    """For each feature, its best cut into two groups. Each field has shape (n_features,)."""

    levels: Array  # the value at which the feature is cut
    gains: Array  # the ``separation``; -inf if the feature cannot be cut
    within: Array  # the variance within the groups, over that of all rows


def best_cuts(features: Array, weights: Array, floors: Array) -> Cuts:
    """Return the best cut of each feature into two groups.

    ``features`` holds the rows, centred and transposed, with shape (n_features, n_rows), and
    ``weights`` add up to 1. No variance counts as less than its entry in ``floors``, of shape
    (n_features,).
    """
    out = np.empty((3, len(features)))
    features, weights, floors = map(np.ascontiguousarray, (features, weights, floors))
    scan_cuts(features, weights, floors, np.empty((2, N_BINS)), out)
    return Cuts(*out)


def principal_axes(rows: Array, weights: Array, n_axes: int) -> tuple[Array, Array]:
    """Return the variances along the leading principal axes, least first, and those axes.

    ``rows`` is centred and transposed, with shape (n_features, n_rows), and ``weights`` add up
    to 1. The variances have shape (n_axes,) and the axes (n_axes, n_features), or fewer than
    ``n_axes`` if the rows have too few dimensions. With many features they are approximated by
    subspace iteration.
    """
    n_features, n_rows = rows.shape
    if n_features <= 3 * n_axes and n_features <= n_rows:
        variances, axes = np.linalg.eigh(rows * weights @ rows.T)
        return variances[-n_axes:], axes.T[-n_axes:]
    basis = rows[:, :: max(n_rows // (n_axes + n_axes // 2), 1)][:, : 2 * n_axes]
    for _ in range(_N_POWER_STEPS if basis.shape[1] < n_rows else 0):
        basis = rows @ (rows.T @ np.linalg.qr(basis)[0] * weights[:, None])
    basis = np.linalg.qr(basis)[0].T
    projected = basis @ rows
    variances, axes = np.linalg.eigh(projected * weights @ projected.T)
    return variances[-n_axes:], axes.T[-n_axes:] @ basis


def divide_by_position(rows: Array, weights: Array, floor: Array) -> Division:
    """Return the best division of the rows in two by a cut along a feature or principal axis.

    ``rows`` is centred and transposed, with shape (n_features, n_rows), and ``weights`` add up
    to 1. ``floor`` is each feature's least meaningful variance. The rows above the cut make the
    new group.
    """
    features, floors = rows, floor
    if len(rows) > 1:
        # Few rows cannot show many axes.
        n_axes = min(MAX_AXES, math.isqrt(weights.size // 2) + 1)
        axes = principal_axes(rows, weights, n_axes)[1]
        features, floors = np.vstack([rows, axes @ rows]), np.append(floor, axes**2 @ floor)
    cuts = best_cuts(features, weights, floors)
    best = cuts.gains.round(9).argmax()
    return Division(cuts.gains[best], features[best] > cuts.levels[best])


def divide_by_shape(rows: Array, weights: Array, floor: Array) -> Division:
    """Return a division into two groups that differ in their correlations or spreads.

    Such groups show in pairs of features whose squares are more correlated than a Gaussian's
    would be. From the best pair, a quadratic boundary is improved as k-means improves a
    straight one. The gain is that of two zero-mean Gaussians over one, less what chance would
    give. It is -inf if a group is too small for a covariance matrix.

    ``rows`` is centred and transposed, with shape (n_features, n_rows), and ``weights`` add up
    to 1. ``floor`` is each feature's least meaningful variance.
    """
    z = rows / np.sqrt(rows**2 @ weights + floor)[:, None]
    correlations, squares = z * weights @ z.T, z * z
    squares -= (squares @ weights)[:, None]
    excess = squares * weights @ squares.T - 2 * correlations**2
    np.fill_diagonal(excess, -np.inf)
    n_chosen = max(min(MAX_AXES, math.isqrt(weights.size // 2)), 2)
    chosen = np.argsort(-excess.max(axis=1).round(9), kind="stable")[:n_chosen]
    variances, axes = np.linalg.eigh(correlations[np.ix_(chosen, chosen)])
    z = axes / np.sqrt(np.maximum(variances, 1e-10)) @ axes.T @ z[chosen]

    scatter, in_new_group = z * weights @ z.T, z[0] * z[1] > 0
    for _ in range(_N_SHAPE_STEPS):
        group_weights = weights * in_new_group
        contrast = z * group_weights @ z.T - group_weights.sum() * scatter
        values = (contrast @ z * z).sum(axis=0)
        in_new_group = values > values @ weights
    group_weights, ridge = weights * in_new_group, 1e-6 * np.eye(len(z))
    share, group_scatter = group_weights.sum(), z * group_weights @ z.T
    sizes = np.array([1.0, share, 1 - share])
    if sizes.min() * weights.size < 2 * len(z):
        return Division(-np.inf, in_new_group)
    scatters = (
        np.array([scatter, group_scatter, scatter - group_scatter]) / sizes[:, None, None]
    )
    costs = sizes * (np.linalg.slogdet(scatters + ridge)[1] / 2 - np.log(sizes))
    by_chance = len(z) ** 2 / 2 / weights.size
    return Division(costs[0] - costs[1] - costs[2] - by_chance, in_new_group)


def divide_by_density(
    rows: Array,
    weights: Array,
    floor: Array,
    log_densities: Array,
    centers: Array,
    min_share: float,
) -> Division:
    """Return the division that puts one ball of rows in a new spherical component.

    Of the balls about the given centres, the one is taken that gains the most log-likelihood
    over the current mixture. The gain is -inf if no ball holds from ``min_share`` to half of
    the weight.

    Parameters
    ----------
    rows : array of shape (n_features, n_rows)
        The rows, transposed.
    weights : array of shape (n_rows,)
        They add up to 1.
    floor : array of shape (n_features,)
        Each feature's least meaningful variance.
    log_densities : array of shape (n_rows,)
        The mixture's log-density at each row, in the coordinates of ``rows``.
    centers : array of shape (n_centers,)
        The indices of the rows to try as centres.
    """
    squared_norms = (rows * rows).sum(axis=0)
    products = rows[:, centers].T @ rows
    # The odd factor keeps the distances of rounded values off the shells' edges.
    unit = 1.37e-13 * (squared_norms.max() + 1)
    out, distances = np.empty((2, centers.size)), np.empty(weights.size)
    scan_balls(
        products,
        squared_norms,
        centers,
        weights,
        log_densities,
        BallSettings(len(rows), min_share, float(floor.mean()) + unit, unit),
        distances,
        distances.view(np.int64),
        np.empty((N_SHELLS, 3)),
        out,
    )
    best = out[0].round(9).argmax()
    distances = squared_norms + squared_norms[centers[best]] - 2 * products[best]
    return Division(out[0, best], distances < out[1, best])
