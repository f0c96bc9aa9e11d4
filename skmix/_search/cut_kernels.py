"""Compiled scans for places where rows fall into groups. They count in bins, and never sort.

``cuts`` allocates their arrays and calls them. The rows' weights add up to 1.
"""

import math
from typing import NamedTuple

import numpy as np

from .._compiled.compiler import helper, kernel
from .._typing import Array

N_BINS = 64  # of each feature's histogram; cuts are tried at the edges between bins
# How many bins a feature's range covers. It is not a whole number, so that rounded values do
# not fall on the edges.
_RANGE_IN_BINS = N_BINS - 0.382
# Squared distances are binned into shells by the leading bits of their floats: four shells to
# each doubling, for 64 doublings.
N_SHELLS, _SHELL_SHIFT = 256, 50
_FIRST_SHELL = int(np.float64(1).view(np.int64)) >> _SHELL_SHIFT


class BallSettings(NamedTuple):
    """The scalar arguments of ``scan_balls``."""

    n_features: int
    min_share: float  # the least share of the total weight that a ball may hold
    min_variance: float  # the floor under the variance of a ball's Gaussian
    unit: float  # the least squared distance that is distinguished from 0


@helper
def separation(within: float, share: float) -> float:
    """Return the log-likelihood per row that a cut gains beyond a like cut through a Gaussian.

    ``within`` is the variance within the two groups over the total variance, and ``share`` is
    the weight on one side. The result is log(w / within) / 2, where w is the ``within`` of a
    single Gaussian that is cut at the same share. The power 0.65 in w is a close fit to the
    exact value.
    """
    in_a_gaussian = 1 - 2 / math.pi * (4 * share * (1 - share)) ** 0.65
    return math.log(in_a_gaussian / within) / 2


@kernel
def scan_cuts(
    features: Array, weights: Array, floors: Array, bins: Array, out: Array
) -> None:
    """Write each feature's best cut into two groups to ``out``.

    Parameters
    ----------
    features : array of shape (n_features, n_rows)
        The rows, transposed, and centred under ``weights``.
    weights : array of shape (n_rows,)
        They add up to 1.
    floors : array of shape (n_features,)
        No variance counts as less than its floor.
    bins : array of shape (2, N_BINS)
        Scratch space for each bin's weight and weighted sum.
    out : array of shape (3, n_features)
        Gets the value at which a cut gains the most log-likelihood per row, that gain, and
        the variance within the groups over the total variance. A feature that cannot be cut
        gets its maximum, -inf and 1.
    """
    for f in range(features.shape[0]):
        low, high, variance = np.inf, -np.inf, 0.0
        for i in range(weights.size):
            low, high = min(low, features[f, i]), max(high, features[f, i])
            variance += weights[i] * features[f, i] ** 2
        out[0, f], out[1, f], out[2, f] = high, -np.inf, 1.0
        if not 1e-150 < high - low < 1e150:
            continue
        for b in range(N_BINS):
            bins[0, b] = bins[1, b] = 0.0
        per_unit = _RANGE_IN_BINS / (high - low)
        for i in range(weights.size):
            b = max(min(int((features[f, i] - low) * per_unit), N_BINS - 1), 0)
            bins[0, b] += weights[i]
            bins[1, b] += weights[i] * features[f, i]
        share, moment, min_variance = 0.0, 0.0, max(floors[f], 1e-12 * variance) + 1e-300
        for b in range(N_BINS - 1):
            share, moment = share + bins[0, b], moment + bins[1, b]
            if bins[0, b] > 0 and share < 1 - 1e-12:
                within_variance = variance - moment**2 / (share * (1 - share))
                within = max(within_variance, min_variance) / max(variance, min_variance)
                gain = separation(within, share)
                if gain > out[1, f] + 1e-9:
                    out[0, f], out[1, f], out[2, f] = low + (b + 1) / per_unit, gain, within


@kernel
def scan_balls(
    products: Array,
    squared_norms: Array,
    centers: Array,
    weights: Array,
    log_densities: Array,
    settings: BallSettings,
    distances: Array,
    bits: Array,
    shells: Array,
    out: Array,
) -> None:
    """Write to ``out`` the ball about each centre that gains most from a component of its own.

    The gain is in log-likelihood per row, if the rows in the ball go to a new spherical
    Gaussian at the centre and the others stay with the mixture. A ball must hold from
    ``settings.min_share`` to half of the weight.

    Parameters
    ----------
    products : array of shape (n_centers, n_rows)
        The inner product of each centre with each row.
    squared_norms : array of shape (n_rows,)
    centers : array of shape (n_centers,)
        The indices of the rows that serve as centres.
    weights : array of shape (n_rows,)
        They add up to 1.
    log_densities : array of shape (n_rows,)
        The current mixture's log-density at each row.
    distances, bits : arrays of shape (n_rows,)
        Scratch space, and a view of the same memory as int64.
    shells : array of shape (N_SHELLS, 3)
        Scratch space for each shell's weight, and its weighted sums of squared distances
        and of log-densities.
    out : array of shape (2, n_centers)
        Gets the best ball's gain and its squared radius, or -inf and 0 if no ball qualifies.
    """
    n_features = settings.n_features
    for c in range(centers.size):
        for i in range(weights.size):
            distance = squared_norms[i] + squared_norms[centers[c]] - 2 * products[c, i]
            distances[i] = max(distance / settings.unit, 1.0)
        for b in range(N_SHELLS):
            shells[b, 0] = shells[b, 1] = shells[b, 2] = 0.0
        for i in range(weights.size):
            b = max(min((bits[i] >> _SHELL_SHIFT) - _FIRST_SHELL, N_SHELLS - 1), 0)
            shells[b, 0] += weights[i]
            shells[b, 1] += weights[i] * distances[i]
            shells[b, 2] += weights[i] * log_densities[i]
        out[0, c], out[1, c] = -np.inf, 0.0
        share, scatter, current_total = 0.0, 0.0, 0.0
        for b in range(N_SHELLS):
            share += shells[b, 0]
            scatter += shells[b, 1] * settings.unit
            current_total += shells[b, 2]
            if shells[b, 0] > 0 and settings.min_share <= share <= 0.5:
                variance = max(scatter / share / n_features, settings.min_variance)
                ball_mean = math.log(share) - n_features / 2 * (
                    math.log(2 * math.pi * variance) + 1
                )
                gain = share * ball_mean - current_total + (1 - share) * math.log(1 - share)
                if gain > out[0, c] + 1e-9:
                    out[0, c] = gain
                    out[1, c] = settings.unit * 2.0 ** (b // 4) * (1.25 + b % 4 / 4)
