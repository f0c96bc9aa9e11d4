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

_MAX_EFFECTIVE_ROWS = (
    500.0  # and one more for each entry of a covariance matrix, which needs them
)
_ENTROPY_WEIGHT = 0.4  # less would let a box be cut in two
MIN_SEPARATION = 2.5
# A heavy tail takes a component that is up to so many times as wide as the group's core.
_MAX_TAIL_RATIO = 10.0
# A component is far from the others at so many standard deviations, beyond what chance puts
# between the means of few rows in many features.
_FAR_DISTANCE, _CHANCE_FACTOR = 5.5, 4.0
_RARE_COUNT = (
    20.0  # a far component is rare if it has fewer than so many of the rows that count
)


class Groups(NamedTuple):
    """A fit's entries in ``results_``."""

    group_score: float  # on the scale of the log evidence
    separation: float  # of the two closest components; infinite if there is only one


def score_groups(fit: Fit) -> Groups:
    """For a fit of components that have covariances, or scale matrices."""
    training, family, params = fit.training, fit.varying_family, fit.varying_params
    (weights, means, covariances, *_), n_features = family.split(params), family.n_features
    assert training is not None
    pooled_stds = np.sqrt(weights @ diagonals(covariances))
    covariances = covariances / outer(pooled_stds, pooled_stds, is_diagonal(covariances))
    distances = _pairwise_distances(means / pooled_stds, covariances)

    # The evidence is the log-likelihood less a cost, of which each parameter's part grows with
    # the log of its component's rows.
    fraction = min((_MAX_EFFECTIVE_ROWS + n_features**2) / training.total, 1.0)
    counts = weights * training.total + 1e-100
    log_likelihood = training.log_likelihood - fit.values.get("gain_from_grid", 0.0)
    occam_cost = log_likelihood - fit.values["log_evidence"]
    effective_counts = np.clip(fraction * counts, np.minimum(counts, MINIMUM_COUNT), None)
    discount = fit.n_parameters / 2 * np.log(counts / effective_counts).mean()
    # A group that lies far off does not pay for being small, which the prior on its mean holds
    # against it. Nor can a rare one pay its part with the few of its rows that count.
    squares = distances**2
    df = family.degrees_of_freedom(params)
    if df is not None:  # heavy tails reach further
        squares = (df + 1) * np.log1p(squares / df)
    is_far = squares.min(axis=1) > _FAR_DISTANCE**2 + _CHANCE_FACTOR * n_features / counts
    is_far &= ~is_too_few(counts)
    discount += n_features / 2 * np.log(training.total / counts[is_far]).sum()
    discount += (
        (1 - fraction) * occam_cost * np.mean(is_far & (fraction * counts < _RARE_COUNT))
    )
    fit_term = fraction * (log_likelihood - _ENTROPY_WEIGHT * training.entropy)
    return Groups(
        float(fit_term - occam_cost + discount), _min_separation(distances, covariances)
    )


def _pairwise_distances(means: Array, covariances: Array) -> Array:
    """Between the means, in standard deviations along the line that tells them apart."""
    k, uppers = len(means), precision_factors(covariances)
    lowers = uppers if is_diagonal(uppers) else transposed(uppers)
    gaps = means - means[:, None]
    solved = whitened(lowers, whitened(uppers, gaps))
    directions = solved - solved.swapaxes(0, 1)
    variances = (whitened(covariances, directions) * directions).sum(axis=-1)
    spreads = np.sqrt((variances + variances.T) / 2) + 1e-300
    return np.abs((gaps * directions).sum(axis=-1)) / spreads + np.diag(np.full(k, np.inf))


def _min_separation(distances: Array, covariances: Array) -> float:
    """For components of one shape it is their distance. Different shapes add to it."""
    smallest, pairs = math.inf, np.transpose(np.triu_indices(len(distances), 1)).tolist()
    for a, b in sorted(pairs, key=lambda pair: distances[*pair]):
        if distances[a, b] >= smallest:
            break
        squared = distances[a, b] ** 2 + _shape_term(covariances[a], covariances[b])
        smallest = min(smallest, math.sqrt(squared))
    return smallest


def _shape_term(first: Array, second: Array) -> float:
    """Eight times Bhattacharyya's distance between two shapes, unless one holds the other.

    A tail is wider than its core in every direction. So a difference counts only as far as each
    is the wider somewhere, or as it is more than a tail would make.
    """
    if is_diagonal(first):
        variance_ratios = (first / second).ravel()
    else:
        upper = precision_factors(second)
        variance_ratios = np.linalg.eigvalsh(upper.T @ first @ upper)
    log_ratios = np.log(np.maximum(variance_ratios, 1e-100)) / 2

    def one_sided(log_ratios: Array) -> float:
        return 4 * float(np.log(np.cosh(np.maximum(log_ratios, 0.0))).sum())

    return 2 * min(one_sided(log_ratios), one_sided(-log_ratios)) + one_sided(
        np.abs(log_ratios) - math.log(_MAX_TAIL_RATIO)
    )
