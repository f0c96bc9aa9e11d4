"""Ways to divide rows in two, each with what it would gain in log-likelihood per row.

Rows are stored as columns, and their weights add up to 1. These gains only say what is worth
trying; the model itself is the judge.
"""

import math
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .cut_kernels import N_BINS, N_SHELLS, BallSettings, scan_balls, scan_cuts

MAX_AXES = 32
_N_POWER_STEPS = 2  # for principal axes, which need not be exact
_N_SHAPE_STEPS = 6


class Division(NamedTuple):
    gain: float
    in_new_group: Array  # which rows make the new group


class Cuts(NamedTuple):
    """For each feature, its best cut into two groups."""

    levels: Array
    gains: Array
    within: Array  # the variance within the groups, over that of all rows


def best_cuts(features: Array, weights: Array, floors: Array) -> Cuts:
    """Cut centred features. No variance counts as less than its floor."""
    out = np.empty((3, len(features)))
    features, weights, floors = map(np.ascontiguousarray, (features, weights, floors))
    scan_cuts(features, weights, floors, np.empty((2, N_BINS)), out)
    return Cuts(*out)


def principal_axes(rows: Array, weights: Array, n_axes: int) -> tuple[Array, Array]:
    """The variances of centred rows along their longest axes, least first, and those axes."""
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
    """The best cut of centred rows along a feature or a principal axis."""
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
    """Two groups of centred rows that differ in their correlations or spreads.

    They show in pairs of features whose squares are more correlated than a Gaussian's would be.
    From the best pair, a quadratic boundary is improved as k-means improves a straight one.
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
    """The ball about one of these rows that holds the most rows for the density there."""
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
