"""The evidence for a fit: how well its division of the rows explains them, fairly priced.

The highest likelihood rewards whatever the covariances can be bent to, which with several
features is mostly chance. The evidence integrates them out. It is the log-likelihood, with

- the components' part of the complete-data log-likelihood replaced by its marginal
  likelihood under the estimated prior (Cheeseman and Stutz, 1996; see ``prior``);
- a Dirichlet prior on the weights, since all the components are meant to hold rows;
- for several features, and for noise, a credit for heavy tails (see ``tails``).

On a random subsample it is that of the rows drawn.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import e_step
from ..._engine.runs import EMOptions
from ..._engine.search import NO_FINITE_START, ROUGH, Maximum, polish, search, sound
from ..._engine.workers import SERIAL, Workers
from ..._families.degeneracy import HANDFUL, NARROW, is_a_handful
from ..._families.gaussian.constraints import apply_floor
from ..._families.gaussian.matrices import (
    add_to_variances,
    diagonals,
    is_diagonal,
    log_determinants,
    mean_distances,
    outer,
    precision_factors,
    precisions_from,
    traces,
)
from ..._typing import Array
from ..gaussian import gaussians_of
from .prior import Prior, estimate_prior
from .tails import outlier_gains, tail_gains

# Equal values do not show how wide a component is. One that rests on them is taken to have
# at least this share of the other components' variance. For a handful of rows, it is the
# share below which they would be spurious.
_PILE_VARIANCE = 0.01
# With fewer repeats per distinct row, the marginal likelihood cannot favour a flat component.
_OFTEN_REPEATED = 1.2
_MANY_FEATURES, _FINE = 64, 1e-3


class Assessment(NamedTuple):
    """For each of a stack of parameters whose likelihood is finite."""

    valid: Array  # their places in the stack
    evidence: Array  # its logarithm, in working coordinates
    tails: Array  # the part of that which is the credit for heavy tails
    prior: Prior
    statistics: Array
    factors: Array


def assess(
    family: Any,
    sample: Sample,
    params: Array,
    last_rows: Array | None = None,
    tails: Array | None = None,
    workers: Workers = SERIAL,
) -> Assessment:
    """Estimate the penalty and the evidence for Gaussians, with or without noise.

    ``last_rows`` are earlier estimates of 2a, and ``tails`` are used if they are given.
    """
    with np.errstate(all="ignore"):
        factors = family.factorize(params)
        statistics = e_step(family, sample, factors, workers)
        valid = np.flatnonzero(np.isfinite(statistics).all(axis=1))
        if not valid.size:
            raise ValueError(NO_FINITE_START)
        if valid.size < len(params):
            statistics, factors, params = statistics[valid], factors[valid], params[valid]
        last_rows = None if last_rows is None else last_rows[valid] / sample.rows_per_draw
        drawn = gaussians_of(family).whole_statistics(statistics, params)
        drawn = drawn if sample.rows_per_draw == 1 else drawn / sample.rows_per_draw
        prior, evidence = _integrate(
            gaussians_of(family), sample, drawn, factors, last_rows
        )
        tails = tail_credits(family, sample, factors) if tails is None else tails[valid]
    prior = prior._replace(rows=prior.rows * sample.rows_per_draw)
    return Assessment(valid, evidence + tails, tails, prior, statistics, factors)


def tail_credits(family: Any, sample: Sample, factors: Array) -> Array:
    """For each run, the part of its evidence that is a credit for heavy tails."""
    gains = np.zeros(len(factors))
    if family.n_features > 1:  # on a line, a wide component is as plausible as heavy tails
        gains += tail_gains(family, sample, factors)
    if family.n_parts > family.n_components:
        gains += np.maximum(outlier_gains(family, sample, factors), 0.0)
    return gains


def best_supported(family: Any, sample: Sample, maxima: Sequence[Maximum]) -> list[Maximum]:
    """Maxima of any objective, with the most evidence first."""
    if len(maxima) < 2:
        return list(maxima)
    found = assess(family, sample.subsample, np.array([m.params for m in maxima]))
    return [maxima[i] for i in found.valid[np.argsort(-found.evidence, kind="stable")]]


def supported_maxima(
    family: Any, sample: Sample, starts: Array, options: EMOptions
) -> list[Maximum]:
    """The family's own maxima, with the most evidence first, and spurious ones last.

    The starts are those of ``with_best_starts``. Of a large sample, only the first maximum
    is taken on to all rows.
    """
    subsample = sample.subsample
    rough = options if subsample is sample else options.at_most(*ROUGH)
    maxima = best_supported(
        family, sample, search(family, subsample, starts, rough, sound, 1)
    )
    maxima.sort(key=lambda maximum: not sound(maximum))
    if subsample is sample:
        return maxima
    return polish(family, sample, maxima[:1], options) + [
        m for m in maxima[1:] if not sound(m)
    ]


def occam_factor(
    family: Any,
    sample: Sample,
    statistics: Array,
    factors: Array,
    prior: Prior,
    stepped: bool,
) -> float:
    """By how much one run's evidence falls short of its likelihood, apart from any widening.

    It is what the freedom of the covariances costs, where BIC would count their entries.
    ``stepped`` says that the factors are those of an M-step on the same statistics.
    """
    counts, moves, own = _spreads(family, statistics[None])
    own = _thicken(
        _widen(own, counts, family.split(factors).means + moves, sample), counts, sample
    )
    if stepped:
        uppers = family.split(factors[None]).covariances
        return -float(_gain(counts, uppers, _distances(uppers, own), prior.log_marginal)[0])
    rows = counts + prior.rows
    estimates = (counts / rows)[..., None, None] * own
    estimates += (prior.rows * prior.sizes / rows)[..., None, None] * prior.scale
    share, structure = 1.0, family.structure
    if structure.linear or family.n_features == 1:
        estimates = structure.impose(estimates, rows, estimates, family.floor)
    else:  # the prior knows no such constraint, so this pays a share of the full price
        n_parameters = structure.n_parameters(family.n_components, family.n_features)
        share = min(n_parameters / prior.n_parameters, 1.0)
    uppers = precision_factors(estimates)
    gain = _gain(counts, uppers, _distances(uppers, own), prior.log_marginal)
    return -share * float(gain[0])


def _integrate(
    family: Any, sample: Sample, statistics: Array, factors: Array, last_rows: Array | None
) -> tuple[Prior, Array]:
    counts, moves, own = _spreads(family, statistics)
    _, means, uppers = family.split(factors)
    distances = _distances(uppers, own) + mean_distances(uppers, moves)
    dofs = np.maximum(counts - 1, 1e-9)
    scatters = _thicken(_widen(own, counts, means + moves, sample), counts, sample)
    scatters *= (counts * np.minimum(dofs, 1.0))[..., None, None]
    prior = estimate_prior(family, scatters, dofs, last_rows)
    return prior, statistics[:, -1] + _gain(counts, uppers, distances, prior.log_marginal)


def _spreads(family: Any, statistics: Array) -> tuple[Array, Array, Array]:
    """Each component's rows, their mean less the component's, and their covariance."""
    counts, sums, squares = family.split(statistics)
    counts = np.maximum(counts, 1e-100)
    moves = sums / counts[..., None]
    own = outer(-moves, sums, family.diagonal)
    own += squares
    own /= counts[..., None, None]
    variances = diagonals(own)
    if (
        family.n_features > _MANY_FEATURES
        and (family.floor < _FINE * variances.max(axis=1, keepdims=True)).all()
    ):
        # So slight a floor is not worth the eigenvectors that it takes.
        return (
            counts,
            moves,
            add_to_variances(own, np.maximum(family.floor - variances, 0.0)),
        )
    return counts, moves, apply_floor(own, family.floor)


def _distances(uppers: Array, spreads: Array) -> Array:
    """The mean squared Mahalanobis distance of rows with these second moments."""
    return traces(precisions_from(uppers), spreads)


def _gain(counts: Array, uppers: Array, distances: Array, log_marginal: Array) -> Array:
    """The log evidence less the log-likelihood at these precision factors."""
    k, d, total = counts.shape[1], uppers.shape[-1], counts.sum(axis=1)
    volumes = log_determinants(uppers) + d * math.log(2 * math.pi)
    complete = -(counts * (volumes + distances)).sum(axis=1) / 2
    # Each mean takes up one row, which is scored as a typical row of the whole fit.
    taken = np.minimum(counts, 1.0).sum(axis=1)
    typical = -((counts * volumes).sum(axis=1) / total + d) / 2 * taken
    # A row far out gains in proportion to the features by a component of its own.
    balance = d / 2 * np.log((counts + 0.5) / (total[:, None] / k + 0.5)).sum(axis=1)
    return log_marginal - complete + typical + balance


def _widen(covariances: Array, counts: Array, means: Array, sample: Sample) -> Array:
    """Raise in place the variances that a component's rows cannot vouch for."""
    counts, variances = counts * sample.rows_per_draw, diagonals(covariances)
    fewest = counts.min()
    if not is_a_handful(fewest) and 2 * sample.most_repeats < fewest:
        return covariances
    shares = np.zeros(variances.shape)
    if sample.most_repeats:
        columns, values, repeats = sample.piles
        # If half of a component's rows have one value, it is within a deviation of the mean.
        near = (means[..., columns] - values) ** 2 <= variances[..., columns]
        runs, components, piles = np.nonzero(near & (2 * repeats >= counts[..., None]))
        shares[runs, components, columns[piles]] = _PILE_VARIANCE
    shares[is_a_handful(counts)] = NARROW**2
    # With no other component to go by, a standardised column has a variance of about 1.
    weights = counts[..., None] * (shares == 0)
    rest = np.exp((weights * np.log(variances)).sum(axis=1) / (weights.sum(axis=1) + 1e-3))
    least = shares * rest[:, None] * ~sample.scaling.constant
    return add_to_variances(covariances, np.maximum(least - variances, 0.0))


def _thicken(covariances: Array, counts: Array, sample: Sample) -> Array:
    """The same in every direction, where a component has few rows but for their repeats."""
    repeats = sample.total / sample.n_rows / sample.rows_per_draw
    if repeats < _OFTEN_REPEATED or is_diagonal(covariances):
        return covariances
    few = counts < repeats * (sample.n_features + HANDFUL)
    extra = _PILE_VARIANCE * diagonals(covariances) * few[..., None]
    return add_to_variances(covariances, extra)
