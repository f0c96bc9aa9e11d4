"""The evidence for Gaussians: the likelihood with the parameters integrated out.

``Gaussian.occam_factors`` calls this module after a pass, for the search to choose among maxima
and to estimate the penalty. Everything is in standardised coordinates.

"The approximation" in docs/evidence.md derives it. The log evidence is the log-likelihood plus
three log Occam factors, one each for the weights, the means and the covariances. Each factor is
the marginal likelihood of the rows as the fit has divided them, over their likelihood at the
fit (Cheeseman and Stutz, 1996).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..._data.sample import Sample
from ..._typing import Array
from ..prior import Prior
from .constraints import apply_floor
from .floors import FlooredGaussians
from .matrices import (
    MIN_RELATIVE_VARIANCE,
    add_to_variances,
    diagonals,
    log_determinants,
    outer,
    precision_factors,
    precisions_from,
    squared_mahalanobis,
    traces,
    whitened,
)
from .prior import estimate_prior

_LOG_2PI = math.log(2 * math.pi)
_RELATIVE_ROUNDING_ERROR = 1e-15  # of a second moment, for each feature


class _GroupMoments(NamedTuple):
    """The moments of each component's share of the rows, for each run of a stack."""

    counts: Array  # (n_runs, n_components)
    means: Array  # (n_runs, n_components, n_features)
    scatters: Array  # sums of squares and products about the means, shaped like covariances
    dofs: Array  # degrees of freedom: the counts less one row for the mean
    # What floors have put under each variance, in every direction. It broadcasts to the means.
    floors: Array


def occam_factors(
    family: FlooredGaussians,
    sample: Sample,
    statistics: Array,
    params: Array,
    factors: Array,
) -> tuple[Array, Prior]:
    """Return each run's log evidence less its log-likelihood, and the estimated prior.

    ``statistics``, ``params`` and ``factors`` are stacks from the same pass, and the first
    result has the shape (n_runs,). On a random subsample the evidence is that of the rows
    drawn, and the prior's strength is scaled up as their weights are.
    """
    weights, means, _ = family.split(params)
    precisions_chol = family.split(factors).covariances
    groups = _group_moments(family, statistics / sample.rows_per_draw, means)
    scatters = _scatters_with_rounding(groups, sample.scaling.cell)
    prior = estimate_prior(family, scatters, groups.dofs)
    penalized_covariances = prior.covariances(groups.scatters, groups.counts)
    add_to_variances(
        penalized_covariances, MIN_RELATIVE_VARIANCE * diagonals(penalized_covariances)
    )
    log_factors = (
        log_occam_weights(groups.counts, weights, family.n_features)
        + _log_occam_means(groups, penalized_covariances, means, precisions_chol)
        + _log_occam_covariances(
            family, groups, prior, penalized_covariances, precisions_chol
        )
    )
    return log_factors, prior._replace(strength=prior.strength * sample.rows_per_draw)


def _group_moments(
    family: FlooredGaussians, statistics: Array, means: Array
) -> _GroupMoments:
    """Return each component's count, mean and scatter, from the statistics of a pass.

    ``statistics`` are moments about ``means``, of shape (n_runs, n_components, n_features). No
    scatter is left narrower than the family's floor, as no component is.
    """
    counts, sums, squares = family.split(statistics)
    counts = np.maximum(counts, 1e-100)
    moves, dofs = sums / counts[..., None], np.maximum(counts - 1, 1e-9)
    covariances = outer(-moves, sums, family.diagonal)
    covariances += squares
    # After a long move, the rounding error of that difference could leave it indefinite.
    add_to_variances(
        covariances, _RELATIVE_ROUNDING_ERROR * family.n_features * diagonals(squares)
    )
    covariances /= counts[..., None, None]
    scatters = add_to_variances(
        covariances, np.maximum(family.floor - diagonals(covariances), 0.0)
    )
    added = family.widen_about_repeats(means + moves, scatters)
    # With fewer rows than features, the directions that they do not span are not narrow.
    floor_shares = np.clip(counts - family.n_features, 0.0, 1.0)
    if not family.diagonal and (spans_features := floor_shares > 0).any():
        scatters[spans_features] = apply_floor(
            scatters[spans_features], floor_shares[spans_features, None] * family.floor
        )
    # Below two rows the scatter fades out with its degrees of freedom.
    scatters *= (counts * np.minimum(dofs, 1.0))[..., None, None]
    return _GroupMoments(counts, means + moves, scatters, dofs, family.floor + added)


def _scatters_with_rounding(groups: _GroupMoments, cells: Array) -> Array:
    """Return the expected scatters if each value is spread evenly over its rounding cell.

    ``cells`` has each feature's cell width, and the result is shaped like ``groups.scatters``.
    A few rows that are repeated many times lie in a plane, across which no floor on a single
    feature holds. What the floors have added to the variances already is not added again.
    """
    extra = np.maximum(cells**2 / 12 - groups.floors, 0.0)
    if not extra.any():
        return groups.scatters
    return add_to_variances(groups.scatters.copy(), groups.dofs[..., None] * extra)


def log_occam_weights(counts: Array, weights: Array, n_features: int) -> Array:
    """Return each run's log Occam factor for the weights, of shape (n_runs,).

    The Occam factor is the evidence over the likelihood. The groups' shares are Dirichlet, and
    all divisions of the rows with those shares are equally likely; see the term "weights" in
    docs/evidence.md. ``counts`` and the fitted ``weights`` have the shape
    (n_runs, n_components).
    """
    n_components, total = counts.shape[1], counts.sum(axis=1)
    # What a stray row gains by a component of its own grows with the features, so the prior
    # against small shares must too. On simulations, no higher power did better.
    power, smoothed_total = n_features / 2, total + n_components / 2
    log_prior_of_counts = (
        gammaln(n_components * (power + 1))
        - n_components * gammaln(power + 1)
        + power * np.log((counts + 0.5) / smoothed_total[:, None]).sum(axis=1)
        - (n_components - 1) * np.log(smoothed_total)
    )
    log_divisions = gammaln(total + 1) - gammaln(counts + 1).sum(axis=1)
    log_likelihood_at_fit = (counts * np.log(weights / weights.sum(axis=1)[:, None])).sum(
        axis=1
    )
    return (
        log_prior_of_counts
        - log_divisions
        + math.lgamma(n_components + 1)
        - log_likelihood_at_fit
    )


def _log_occam_means(
    groups: _GroupMoments,
    penalized_covariances: Array,
    means: Array,
    precisions_chol: Array,
) -> Array:
    """Return each run's log Occam factor for the means, of shape (n_runs,).

    The Occam factor is the evidence over the likelihood. A mean is Gaussian about the centre of
    all rows, with their covariance divided by the component's share; see the term "means" in
    docs/evidence.md.

    Parameters
    ----------
    penalized_covariances : array of shape (n_runs, n_components, 1 or n_features, n_features)
        Each group's covariance, as estimated under the prior.
    means : array of shape (n_runs, n_components, n_features)
        The fitted means.
    precisions_chol : array shaped like ``penalized_covariances``
        The Cholesky factors of the fitted precisions.
    """
    counts, n_features = groups.counts, means.shape[-1]
    total = counts.sum(axis=1, keepdims=True)
    weights = counts / total
    within_chol = precision_factors(
        np.einsum("rj,rjfg->rfg", weights, penalized_covariances)
    )
    offsets = groups.means - weights[:, None] @ groups.means
    offsets = whitened(within_chol, np.sqrt(weights)[..., None] * offsets)
    # The variances between the groups, as multiples of those within them.
    between_variances = np.linalg.svd(offsets, compute_uv=False) ** 2
    log_volume = log_determinants(within_chol) + np.log1p(between_variances).sum(axis=1)
    log_volume_ratios = (
        log_volume[:, None] + n_features * np.log(total) - log_determinants(precisions_chol)
    )
    return (
        (counts * squared_mahalanobis(precisions_chol, groups.means - means)).sum(axis=1)
        - (np.minimum(counts, 1.0) * log_volume_ratios).sum(axis=1)
        - (between_variances / (1 + between_variances)).sum(axis=1)
    ) / 2


def _log_occam_covariances(
    family: FlooredGaussians,
    groups: _GroupMoments,
    prior: Prior,
    penalized_covariances: Array,
    precisions_chol: Array,
) -> Array:
    """Return each run's log Occam factor for the covariances, of shape (n_runs,).

    The factor is the scatters' marginal likelihood under ``prior``, over their likelihood under
    the fitted covariances, whose precisions have the Cholesky factors ``precisions_chol``; see
    the term "covariances" in docs/evidence.md.

    A structure that has no conjugate prior pays, for each of its parameters, what the
    unconstrained ``penalized_covariances`` pay on average.
    """
    n_components, n_features = family.n_components, family.n_features
    if family.structure.linear or n_features == 1:
        return prior.log_marginal - _scatter_log_likelihood(groups, precisions_chol)
    log_factor_if_free = prior.log_marginal - _scatter_log_likelihood(
        groups, precision_factors(penalized_covariances)
    )
    return log_factor_if_free * np.minimum(
        family.structure.n_parameters(n_components, n_features) / prior.n_parameters, 1.0
    )


def _scatter_log_likelihood(groups: _GroupMoments, precisions_chol: Array) -> Array:
    """Return each run's log-likelihood of the groups' scatters, of shape (n_runs,).

    A scatter is a component's sums of squares and products. Each counts as so many Gaussian
    rows of mean 0 as it has degrees of freedom, under the covariance whose precision has the
    Cholesky factor ``precisions_chol``.
    """
    log_normalizers = (
        log_determinants(precisions_chol) + precisions_chol.shape[-1] * _LOG_2PI
    )
    distances = traces(precisions_from(precisions_chol), groups.scatters)
    return -(groups.dofs * log_normalizers + distances).sum(axis=1) / 2
