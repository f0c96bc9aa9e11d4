"""The selector's default criterion, which counts groups that can be told apart.

``Series.fit`` calls ``score_groups`` on each Gaussian or Student candidate. No real group is
exactly Gaussian, so with more rows the evidence favours more components. Here the rows count as
at most a fixed number, doubt about their labels counts against a fit, and a fit whose
components overlap does not win. See "Counting groups" in docs/inference.md. The constants were
chosen on the simulations of ``benchmarks/groups.py``. For a table with categories, flags or
counts, ``latent_classes`` supplies those columns' terms.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._data.sample import Sample
from .._families.degeneracy import MINIMUM_COUNT, is_too_few
from .._families.gaussian.matrices import (
    diagonals,
    is_diagonal,
    outer,
    precision_factors,
    transposed,
    whitened,
)
from .._families.mixed.family import MixedType
from .._methods.fit import Fit
from .._typing import Array
from .latent_classes import DiscreteShare, MixedRows

# The rows count as at most this many, plus one for each entry of a covariance matrix, since
# larger matrices need more rows.
_MAX_EFFECTIVE_ROWS = 500.0
# The charge for each unit of the labels' entropy. Less would let a uniform box be cut in two.
_ENTROPY_WEIGHT = 0.4
MIN_SEPARATION = 2.5  # in standard deviations; two components that are closer overlap
# A component that fits a heavy tail is up to this many times as wide as the group's core.
_MAX_TAIL_RATIO = 10.0
# A component is far from the others beyond _FAR_DISTANCE standard deviations. Chance separates
# the means of few rows in many features, so the squared distance must be greater by a further
# _CHANCE_FACTOR * n_features / (the component's rows).
_FAR_DISTANCE, _CHANCE_FACTOR = 5.5, 4.0
_RARE_COUNT = 20.0  # a far component is rare if it has fewer effective rows than this


class Groups(NamedTuple):
    """The two numbers by which the criterion "auto" judges a fit, as named in ``results_``."""

    group_score: float  # on the scale of the log evidence
    separation: float  # of the two closest components; infinite if there is only one


def score_groups(fit: Fit, sample: Sample | None = None) -> Groups:
    """Return a fit's group score and the separation of its two closest components.

    The group score is the log evidence as it would be for several hundred rows, minus a charge
    for the entropy of the labels; higher is better. The separation is in standard deviations,
    and infinite for one component. See "Counting groups" in docs/inference.md. The fit must
    have been made on data, and have covariances or scale matrices. A fit that has discrete
    columns also needs the ``sample`` that it was made on.
    """
    training, family, params = fit.training, fit.varying_family, fit.varying_params
    assert training is not None
    n_parameters, mixed = fit.n_parameters, None
    log_likelihood = training.log_likelihood - fit.values.get("gain_from_grid", 0.0)
    occam_cost = log_likelihood - fit.values["log_evidence"]
    if isinstance(family, MixedType):
        assert sample is not None
        mixed = MixedRows.of(fit, sample)
        if not family.gaussian.n_features:
            return Groups(
                _latent_class_score(mixed.share, occam_cost, mixed.weights), math.inf
            )
        n_parameters -= family.discrete.n_parameters
        params, _ = family.halves(params)
        family = family.gaussian
    (weights, means, covariances, *_), n_features = family.split(params), family.n_features
    pooled_stds = np.sqrt(weights @ diagonals(covariances))
    covariances = covariances / outer(pooled_stds, pooled_stds, is_diagonal(covariances))
    distances = _pairwise_distances(means / pooled_stds, covariances)

    # The log evidence is the log-likelihood minus an Occam cost, in which each parameter pays
    # half the log of its component's rows. Counting only a fraction of the rows lowers that.
    fraction = min((_MAX_EFFECTIVE_ROWS + n_features**2) / training.total, 1.0)
    counts = weights * training.total + 1e-100
    effective_counts = np.clip(fraction * counts, np.minimum(counts, MINIMUM_COUNT), None)
    discount = n_parameters / 2 * np.log(counts / effective_counts).mean()
    # The prior on the means charges a group for being small. Refund that to a far group. A rare
    # one has too few effective rows to pay its share of the cost, so scale that share down too.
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
    if mixed is None:
        entropy, separation = training.entropy, _min_separation(distances, covariances)
    else:
        separations = _separations(distances, covariances, _FAR_DISTANCE)
        entropy, separation = mixed.confusion(separations, _FAR_DISTANCE)
        # More rows count in the discrete columns than in the Gaussian ones given those.
        share = mixed.share
        discount += share.discount + (share.fraction - fraction) * share.log_likelihood
    fit_term = fraction * (log_likelihood - _ENTROPY_WEIGHT * entropy)
    return Groups(float(fit_term - occam_cost + discount), separation)


def _latent_class_score(share: DiscreteShare, occam_cost: float, weights: Array) -> float:
    """Return the group score of a fit that has no Gaussian column.

    It is the log evidence as it would be for the fraction of the rows that count.
    """
    discount = share.discount - (len(weights) - 1) / 2 * math.log(share.fraction)
    return float(share.fraction * share.log_likelihood - occam_cost + discount)


def _pairwise_distances(means: Array, covariances: Array) -> Array:
    """Return the distance between each pair of means, in standard deviations.

    A pair is projected on its discriminant direction, which is the sum of the two precisions
    times the difference of the means. The unit is the root of the mean of the two variances in
    that direction. For equal covariances this gives the Mahalanobis distance.

    Parameters
    ----------
    means : ndarray of shape (n_components, n_features)
    covariances : ndarray of shape (n_components, n_features, n_features)
        Or (n_components, 1, n_features) if diagonal. In the same units as the means.

    Returns
    -------
    distances : ndarray of shape (n_components, n_components)
        Symmetric, with inf on the diagonal.
    """
    k, uppers = len(means), precision_factors(covariances)
    lowers = uppers if is_diagonal(uppers) else transposed(uppers)
    # gaps[a, b] is mean b minus mean a, and solved[a, b] is that times the precision of a.
    gaps = means - means[:, None]
    solved = whitened(lowers, whitened(uppers, gaps))
    directions = solved - solved.swapaxes(0, 1)
    variances = (whitened(covariances, directions) * directions).sum(axis=-1)
    spreads = np.sqrt((variances + variances.T) / 2) + 1e-300
    return np.abs((gaps * directions).sum(axis=-1)) / spreads + np.diag(np.full(k, np.inf))


def _min_separation(distances: Array, covariances: Array) -> float:
    """Return the least separation between any two components, or inf if there is only one.

    A pair's separation is sqrt(distance**2 + ``_shape_term``), so for equal covariances it is
    the distance of the means. ``distances`` has shape (n_components, n_components), and
    ``covariances`` has a matrix for each component, of one row if it is diagonal.
    """
    smallest, pairs = math.inf, np.transpose(np.triu_indices(len(distances), 1)).tolist()
    for a, b in sorted(pairs, key=lambda pair: distances[*pair]):
        if distances[a, b] >= smallest:
            break
        squared = distances[a, b] ** 2 + _shape_term(covariances[a], covariances[b])
        smallest = min(smallest, math.sqrt(squared))
    return smallest


def _separations(distances: Array, covariances: Array, reach: float) -> Array:
    """Return each pair's separation, as in ``_min_separation``, in the shape of ``distances``.

    A pair whose distance is ``reach`` or more keeps that distance, which is a lower bound.
    """
    separations = distances.copy()
    for a, b in itertools.combinations(range(len(distances)), 2):
        if distances[a, b] < reach:
            squared = distances[a, b] ** 2 + _shape_term(covariances[a], covariances[b])
            separations[a, b] = separations[b, a] = math.sqrt(squared)
    return separations


def _shape_term(first: Array, second: Array) -> float:
    """Return what the difference between two covariances adds to a squared separation.

    This is the covariance term of the Bhattacharyya distance times eight, modified to ignore
    tails. Unmodified it is 4 * sum(log(cosh(r))), where the r are the log ratios of standard
    deviations along the generalised eigenvectors. A tail is wider than its core in every
    direction. So a difference counts only as far as each covariance is the wider somewhere, or
    as a ratio exceeds ``_MAX_TAIL_RATIO``.

    Both arguments have shape (n_features, n_features), or (1, n_features) if they are diagonal.
    """
    if is_diagonal(first):
        variance_ratios = (first / second).ravel()
    else:
        upper = precision_factors(second)
        variance_ratios = np.linalg.eigvalsh(upper.T @ first @ upper)
    log_ratios = np.log(np.maximum(variance_ratios, 1e-100)) / 2

    def one_sided(log_ratios: Array) -> float:
        """Return 4 * sum(log(cosh(r))) over the positive log ratios r."""
        return 4 * float(np.log(np.cosh(np.maximum(log_ratios, 0.0))).sum())

    return 2 * min(one_sided(log_ratios), one_sided(-log_ratios)) + one_sided(
        np.abs(log_ratios) - math.log(_MAX_TAIL_RATIO)
    )
