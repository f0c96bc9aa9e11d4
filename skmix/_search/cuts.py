"""Ways to divide rows in two, each with what it would gain in log-likelihood per row.

Rows are stored as columns, and their weights add up to 1. These gains only say what is worth
trying; the model itself is the judge.
"""

import math
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .cut_kernels import N_BINS, N_SHELLS, Balls, scan_balls, scan_cuts

MOST_AXES = 32
_N_POWER_STEPS = 2  # for principal axes, which need not be exact
_N_SHAPE_STEPS = 6


class Division(NamedTuple):
    gain: float
    leaving: Array  # which rows make the new group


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
    d, n = rows.shape
    if d <= 3 * n_axes and d <= n:
        variances, axes = np.linalg.eigh(rows * weights @ rows.T)
        return variances[-n_axes:], axes.T[-n_axes:]
    basis = rows[:, :: max(n // (n_axes + n_axes // 2), 1)][:, : 2 * n_axes]
    for _ in range(_N_POWER_STEPS if basis.shape[1] < n else 0):
        basis = rows @ (rows.T @ np.linalg.qr(basis)[0] * weights[:, None])
    basis = np.linalg.qr(basis)[0].T
    view = basis @ rows
    variances, axes = np.linalg.eigh(view * weights @ view.T)
    return variances[-n_axes:], axes.T[-n_axes:] @ basis


def by_position(rows: Array, weights: Array, floor: Array) -> Division:
    """The best cut of centred rows along a feature or a principal axis."""
    features, floors = rows, floor
    if len(rows) > 1:
        # Few rows cannot show many axes.
        n_axes = min(MOST_AXES, math.isqrt(weights.size // 2) + 1)
        axes = principal_axes(rows, weights, n_axes)[1]
        features, floors = np.vstack([rows, axes @ rows]), np.append(floor, axes**2 @ floor)
    cuts = best_cuts(features, weights, floors)
    best = cuts.gains.round(9).argmax()
    return Division(cuts.gains[best], features[best] > cuts.levels[best])


def by_shape(rows: Array, weights: Array, floor: Array) -> Division:
    """Two groups of centred rows that differ in their correlations or spreads.

    They show in pairs of features whose squares are more correlated than a Gaussian's would be.
    From the best pair, a quadratic boundary is improved as k-means improves a straight one.
    """
    z = rows / np.sqrt(rows**2 @ weights + floor)[:, None]
    correlations, squares = z * weights @ z.T, z * z
    squares -= (squares @ weights)[:, None]
    excess = squares * weights @ squares.T - 2 * correlations**2
    np.fill_diagonal(excess, -np.inf)
    n_features = max(min(MOST_AXES, math.isqrt(weights.size // 2)), 2)
    chosen = np.argsort(-excess.max(axis=1).round(9), kind="stable")[:n_features]
    variances, axes = np.linalg.eigh(correlations[np.ix_(chosen, chosen)])
    z = axes / np.sqrt(np.maximum(variances, 1e-10)) @ axes.T @ z[chosen]

    whole, leaving = z * weights @ z.T, z[0] * z[1] > 0
    for _ in range(_N_SHAPE_STEPS):
        own = weights * leaving
        contrast = z * own @ z.T - own.sum() * whole
        values = (contrast @ z * z).sum(axis=0)
        leaving = values > values @ weights
    own, ridge = weights * leaving, 1e-6 * np.eye(len(z))
    share, part = own.sum(), z * own @ z.T
    sizes = np.array([1.0, share, 1 - share])
    if sizes.min() * weights.size < 2 * len(z):
        return Division(-np.inf, leaving)
    scatters = np.array([whole, part, whole - part]) / sizes[:, None, None]
    costs = sizes * (np.linalg.slogdet(scatters + ridge)[1] / 2 - np.log(sizes))
    by_chance = len(z) ** 2 / 2 / weights.size
    return Division(costs[0] - costs[1] - costs[2] - by_chance, leaving)


def by_density(
    rows: Array,
    weights: Array,
    floor: Array,
    log_densities: Array,
    centers: Array,
    least_share: float,
) -> Division:
    """The ball about one of these rows that holds the most rows for the density there."""
    lengths = (rows * rows).sum(axis=0)
    products = rows[:, centers].T @ rows
    # The odd factor keeps the distances of rounded values off the shells' edges.
    unit = 1.37e-13 * (lengths.max() + 1)
    out, distances = np.empty((2, centers.size)), np.empty(weights.size)
    scan_balls(
        products,
        lengths,
        centers,
        weights,
        log_densities,
        Balls(len(rows), least_share, float(floor.mean()) + unit, unit),
        distances,
        distances.view(np.int64),
        np.empty((N_SHELLS, 3)),
        out,
    )
    best = out[0].round(9).argmax()
    distances = lengths + lengths[centers[best]] - 2 * products[best]
    return Division(out[0, best], distances < out[1, best])
