"""The evidence for Gaussians: the likelihood with the parameters integrated out.

docs/evidence.md derives it. It is the log-likelihood plus three Occam factors, one each for
the weights, the means and the covariances. Each is the marginal likelihood of the rows as the
fit has divided them, over their likelihood at the fit (Cheeseman and Stutz, 1996).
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
    CONDITION,
    add_to_variances,
    diagonals,
    log_determinants,
    mean_distances,
    outer,
    precision_factors,
    precisions_from,
    traces,
    whitened,
)
from .prior import estimate_prior

_LOG_TAU = math.log(2 * math.pi)
_ROUNDING = 1e-15


class _Groups(NamedTuple):
    """Each component's share of the rows, for each run of a stack."""

    counts: Array
    means: Array
    scatters: Array  # about those means, and shaped like covariances
    dofs: Array  # the rows that are left once the mean has taken one
    # What floors have put under each variance, in every direction. Shaped like the means.
    floors: Array


def occam_factors(
    family: FlooredGaussians,
    sample: Sample,
    statistics: Array,
    params: Array,
    factors: Array,
) -> tuple[Array, Prior]:
    """For each run, the log evidence less the log-likelihood, and the estimated prior.

    On a random subsample the evidence is that of the rows drawn, and the prior's strength
    is scaled up as their weights are.
    """
    weights, means, _ = family.split(params)
    uppers = family.split(factors).covariances
    groups = _groups(family, statistics / sample.rows_per_draw, means)
    scatters = _over_cells(groups, sample.scaling.cell)
    prior = estimate_prior(family, scatters, groups.dofs)
    estimates = prior.covariances(groups.scatters, groups.counts)
    add_to_variances(estimates, CONDITION * diagonals(estimates))
    log_factors = (
        _for_weights(groups.counts, weights, family.n_features)
        + _for_means(groups, estimates, means, uppers)
        + _for_covariances(family, groups, prior, estimates, uppers)
    )
    return log_factors, prior._replace(strength=prior.strength * sample.rows_per_draw)


def _groups(family: FlooredGaussians, statistics: Array, means: Array) -> _Groups:
    """No scatter is narrower than the family's floor, as no component is."""
    counts, sums, squares = family.split(statistics)
    counts = np.maximum(counts, 1e-100)
    moves, dofs = sums / counts[..., None], np.maximum(counts - 1, 1e-9)
    spreads = outer(-moves, sums, family.diagonal)
    spreads += squares
    # After a long move, the rounding error of that difference could leave it indefinite.
    add_to_variances(spreads, _ROUNDING * family.n_features * diagonals(squares))
    spreads /= counts[..., None, None]
    scatters = add_to_variances(spreads, np.maximum(family.floor - diagonals(spreads), 0.0))
    added = family.widen_about_repeats(means + moves, scatters)
    # With fewer rows than features, the directions that they do not span are not narrow.
    spanning = np.clip(counts - family.n_features, 0.0, 1.0)
    if not family.diagonal and (own := spanning > 0).any():
        scatters[own] = apply_floor(scatters[own], spanning[own, None] * family.floor)
    # Below two rows the scatter fades out with its degrees of freedom.
    scatters *= (counts * np.minimum(dofs, 1.0))[..., None, None]
    return _Groups(counts, means + moves, scatters, dofs, family.floor + added)


def _over_cells(groups: _Groups, cells: Array) -> Array:
    """The expected scatters, if values are spread evenly over the cells that they stand for.

    A few rows that are repeated many times lie in a plane, across which no floor on a single
    feature holds. What the floors have added to the variances already is not added again.
    """
    extra = np.maximum(cells**2 / 12 - groups.floors, 0.0)
    if not extra.any():
        return groups.scatters
    return add_to_variances(groups.scatters.copy(), groups.dofs[..., None] * extra)


def _for_weights(counts: Array, weights: Array, n_features: int) -> Array:
    """The groups' shares are Dirichlet, and all divisions with those shares equally likely."""
    k, total = counts.shape[1], counts.sum(axis=1)
    # What a stray row gains by a component of its own grows with the features, so the prior
    # against small shares must too. On simulations, no higher power did better.
    power, room = n_features / 2, total + k / 2
    log_sizes = (
        gammaln(k * (power + 1))
        - k * gammaln(power + 1)
        + power * np.log((counts + 0.5) / room[:, None]).sum(axis=1)
        - (k - 1) * np.log(room)
    )
    log_divisions = gammaln(total + 1) - gammaln(counts + 1).sum(axis=1)
    at_the_fit = (counts * np.log(weights / weights.sum(axis=1)[:, None])).sum(axis=1)
    return log_sizes - log_divisions + math.lgamma(k + 1) - at_the_fit


def _for_means(groups: _Groups, estimates: Array, means: Array, uppers: Array) -> Array:
    """A mean is Gaussian about the centre, with the covariance of all rows over its share."""
    counts, d = groups.counts, means.shape[-1]
    total = counts.sum(axis=1, keepdims=True)
    weights = counts / total
    within = precision_factors(np.einsum("rj,rjfg->rfg", weights, estimates))
    offsets = groups.means - weights[:, None] @ groups.means
    offsets = whitened(within, np.sqrt(weights)[..., None] * offsets)
    # The variances between the groups, as multiples of those within them.
    between = np.linalg.svd(offsets, compute_uv=False) ** 2
    log_volume = log_determinants(within) + np.log1p(between).sum(axis=1)
    narrowing = log_volume[:, None] + d * np.log(total) - log_determinants(uppers)
    return (
        (counts * mean_distances(uppers, groups.means - means)).sum(axis=1)
        - (np.minimum(counts, 1.0) * narrowing).sum(axis=1)
        - (between / (1 + between)).sum(axis=1)
    ) / 2


def _for_covariances(
    family: FlooredGaussians, groups: _Groups, prior: Prior, estimates: Array, uppers: Array
) -> Array:
    """They have the prior of ``prior``.

    A structure that has no conjugate prior pays for each of its parameters what the free
    covariances pay on average.
    """
    k, d = family.n_components, family.n_features
    if family.structure.linear or d == 1:
        return prior.log_marginal - _log_likelihood(groups, uppers)
    free = prior.log_marginal - _log_likelihood(groups, precision_factors(estimates))
    return free * np.minimum(family.structure.n_parameters(k, d) / prior.n_parameters, 1.0)


def _log_likelihood(groups: _Groups, uppers: Array) -> Array:
    """That of the scatters, under the covariances with these precision factors."""
    volumes = log_determinants(uppers) + uppers.shape[-1] * _LOG_TAU
    distances = traces(precisions_from(uppers), groups.scatters)
    return -(groups.dofs * volumes + distances).sum(axis=1) / 2
