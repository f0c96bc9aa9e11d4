"""The selector's default criterion, which counts groups that can be told apart.

No real group is exactly Gaussian, so with more rows the evidence buys more components. Here the
rows count as at most a fixed number, doubt about their labels counts against a fit, and a fit
whose components overlap does not win. The constants were chosen on the simulations of
``benchmarks/groups.py``.
"""

import math
from typing import NamedTuple

import numpy as np

from .._families.degeneracy import MINIMUM_COUNT, is_too_few
from .._families.gaussian.matrices import (
    diagonals,
    is_diagonal,
    outer,
    precision_factors,
    transposed,
    whitened,
)
from .._methods.fit import Fit
from .._typing import Array

_MOST_ROWS = 500.0  # and one more for each entry of a covariance matrix, which needs them
_PER_ENTROPY = 0.4  # less would let a box be cut in two
LEAST_SEPARATION = 2.5
# A heavy tail takes a component that is up to so many times as wide as the group's core.
_TAIL = 10.0
# A component is far from the others at so many standard deviations, beyond what chance puts
# between the means of few rows in many features.
_FAR, _BY_CHANCE = 5.5, 4.0
_RARE = 20.0  # a far component is rare if it has fewer than so many of the rows that count


class Groups(NamedTuple):
    """A fit's entries in ``results_``."""

    group_score: float  # on the scale of the log evidence
    separation: float  # of the two closest components; infinite if there is only one


def judge(fit: Fit) -> Groups:
    """For a fit of components that have covariances, or scale matrices."""
    training, family, params = fit.training, fit.varying_family, fit.varying_params
    (weights, means, covariances, *_), d = family.split(params), family.n_features
    assert training is not None
    units = np.sqrt(weights @ diagonals(covariances))
    covariances = covariances / outer(units, units, is_diagonal(covariances))
    distances = _distances(means / units, covariances)

    # The evidence is the log-likelihood less a cost, of which each parameter's part grows with
    # the log of its component's rows.
    share = min((_MOST_ROWS + d**2) / training.total, 1.0)
    counts = weights * training.total + 1e-100
    log_likelihood = training.log_likelihood - fit.values.get("gain_from_grid", 0.0)
    cost = log_likelihood - fit.values["log_evidence"]
    counted = np.clip(share * counts, np.minimum(counts, MINIMUM_COUNT), None)
    saved = fit.n_parameters / 2 * np.log(counts / counted).mean()
    # A group that lies far off does not pay for being small, which the prior on its mean holds
    # against it. Nor can a rare one pay its part with the few of its rows that count.
    squares = distances**2
    df = family.degrees_of_freedom(params)
    if df is not None:  # heavy tails reach further
        squares = (df + 1) * np.log1p(squares / df)
    far = squares.min(axis=1) > _FAR**2 + _BY_CHANCE * d / counts
    far &= ~is_too_few(counts)
    saved += d / 2 * np.log(training.total / counts[far]).sum()
    saved += (1 - share) * cost * np.mean(far & (share * counts < _RARE))
    gain = share * (log_likelihood - _PER_ENTROPY * training.entropy)
    return Groups(float(gain - cost + saved), _least_separation(distances, covariances))


def _distances(means: Array, covariances: Array) -> Array:
    """Between the means, in standard deviations along the line that tells them apart."""
    k, uppers = len(means), precision_factors(covariances)
    lowers = uppers if is_diagonal(uppers) else transposed(uppers)
    gaps = means - means[:, None]
    pulls = whitened(lowers, whitened(uppers, gaps))
    directions = pulls - pulls.swapaxes(0, 1)
    variances = (whitened(covariances, directions) * directions).sum(axis=-1)
    spreads = np.sqrt((variances + variances.T) / 2) + 1e-300
    return np.abs((gaps * directions).sum(axis=-1)) / spreads + np.diag(np.full(k, np.inf))


def _least_separation(distances: Array, covariances: Array) -> float:
    """For components of one shape it is their distance. Different shapes add to it."""
    least, pairs = math.inf, np.transpose(np.triu_indices(len(distances), 1)).tolist()
    for a, b in sorted(pairs, key=lambda pair: distances[*pair]):
        if distances[a, b] >= least:
            break
        squared = distances[a, b] ** 2 + _by_shape(covariances[a], covariances[b])
        least = min(least, math.sqrt(squared))
    return least


def _by_shape(first: Array, second: Array) -> float:
    """Eight times Bhattacharyya's distance between two shapes, unless one holds the other.

    A tail is wider than its core in every direction. So a difference counts only as far as each
    is the wider somewhere, or as it is more than a tail would make.
    """
    if is_diagonal(first):
        ratios = (first / second).ravel()
    else:
        upper = precision_factors(second)
        ratios = np.linalg.eigvalsh(upper.T @ first @ upper)
    logs = np.log(np.maximum(ratios, 1e-100)) / 2

    def total(logs: Array) -> float:
        return 4 * float(np.log(np.cosh(np.maximum(logs, 0.0))).sum())

    return 2 * min(total(logs), total(-logs)) + total(np.abs(logs) - math.log(_TAIL))
