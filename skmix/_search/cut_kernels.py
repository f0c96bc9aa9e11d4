"""Compiled scans for places where rows fall into groups. They count in bins, and never sort."""

import math
from typing import NamedTuple

import numpy as np

from .._compiled.compiler import helper, kernel
from .._typing import Array

N_BINS = 64
# Not a whole number of bins, so that rounded values do not fall on their edges.
_RANGE_IN_BINS = N_BINS - 0.382
# Squared distances are sorted into shells by their bits: four to an octave, for 64 octaves.
N_SHELLS, _SHELL_SHIFT = 256, 50
_FIRST_SHELL = int(np.float64(1).view(np.int64)) >> _SHELL_SHIFT


class BallSettings(NamedTuple):
    n_features: int
    min_share: float  # of the rows
    min_variance: float
    unit: float  # the least squared distance that is told from 0


@helper
def separation(within: float, share: float) -> float:
    """The log-likelihood per row that two groups gain over such a cut through one Gaussian.

    ``within`` is the part of the variance that the cut leaves, and ``share`` the weight on one
    side. The power is a close fit to the exact value for a Gaussian.
    """
    in_a_gaussian = 1 - 2 / math.pi * (4 * share * (1 - share)) ** 0.65
    return math.log(in_a_gaussian / within) / 2


@kernel
def scan_cuts(
    features: Array, weights: Array, floors: Array, bins: Array, out: Array
) -> None:
    """For each centred feature, write the best cut's level, ``separation`` and ``within``."""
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
    """For each centre, write the most that a round Gaussian there gains, and its squared reach.

    ``products`` has each centre's products with the rows, and ``lengths`` has the rows' own.
    ``bits`` is a view of the room ``distances`` as integers.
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
