"""Apply the definition of a spurious component to Gaussians. Each rule is a predicate."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..._data.sample import Sample
from ..._engine.model import REGULAR, Degeneracy, PointMass
from ..._typing import Array
from ..degeneracy import (
    COLLAPSED,
    MINIMUM_COUNT,
    MOSTLY,
    NARROW,
    REPEATED,
    spurious_reason,
)
from ..protocols import Background
from .matrices import (
    all_exceed,
    diagonals,
    effective_floors,
    is_diagonal,
    least_ratios,
    log_determinants,
    mean_distances,
    precision_factors,
    shaped_like,
)

# A few rows that stand apart are a real cluster, unless they are narrower than this.
_THINNEST_CLUSTER = 0.1
# Among many rows, chance alone makes clumps. So a component's minimum count grows by this many
# standard deviations of the number of rows that the rest put beneath it.
_CHANCE = 3.0
# With this variance, in rounding steps, about four fifths of a Gaussian is on one value.
ONE_STEP = 0.3


@dataclass
class Candidate:
    """A maximum, and what the rules need to know of it."""

    sample: Sample
    weights: Array
    means: Array
    covariances: Array
    background: Background | None

    def __post_init__(self) -> None:
        self.counts = self.weights * self.sample.total
        self.variances = diagonals(self.covariances)
        d = self.sample.n_features
        more = math.log2(d) if is_diagonal(self.covariances) else d - 1
        self.minimum_count = self.sample.rows_per_draw * (MINIMUM_COUNT + more)

    @cached_property
    def all_parts(self) -> tuple[Array, Array]:
        """The weights and covariances of the Gaussians, and then of any background."""
        if self.background is None:
            return self.weights, self.covariances
        flat = shaped_like(self.background.variances, self.covariances)
        weights = np.append(self.weights, self.background.weights)
        return weights, np.concatenate([self.covariances, flat])

    @cached_property
    def factors(self) -> Array:
        """The ``precision_factors`` of all parts."""
        return precision_factors(self.all_parts[1])

    def rest(self, j: int) -> Array:
        """Which parts component ``j`` is compared with; itself if it is alone."""
        n_parts = self.all_parts[0].size
        return (np.arange(n_parts) != j) | (n_parts == 1)

    def pooled_rest(self, j: int) -> Array:
        """Their average covariance."""
        (weights, covariances), rest = self.all_parts, self.rest(j)
        return np.einsum("j,jfg->fg", weights * rest / (weights @ rest), covariances)

    def distances_from(self, j: int) -> Array:
        """The squared Mahalanobis distance of mean ``j`` from each part; 0 if that is flat."""
        offsets = np.zeros((len(self.factors), self.sample.n_features))
        offsets[: len(self.means)] = self.means[j] - self.means
        return mean_distances(self.factors, offsets)

    @cached_property
    def tied_shares(self) -> Array:
        """For each component and column, the share of its rows that have one same value."""
        counts, means, variances = self.counts, self.means, self.variances
        shares = np.where(variances <= ONE_STEP * self.sample.scaling.step**2, 0.8, 0.0)
        least = counts.min() / 2
        for f, (values, tied) in enumerate(self.sample.ties):
            if tied.size and tied.max() > least:
                values, tied = values[tied > least], tied[tied > least]
                z = (values - means[:, f, None]) ** 2 / variances[:, f, None]
                joint = np.log(counts / np.sqrt(variances[:, f]))[:, None] - z / 2
                joint = np.exp(joint - joint.max(axis=0))
                held = (joint / joint.sum(axis=0) * tied * (z < 1)).max(axis=1)
                shares[:, f] = np.maximum(shares[:, f], held / counts)
        return shares


class _Finding(NamedTuple):
    reason: str
    collapsed: bool
    thin: bool  # too narrow for a real cluster, even if its rows stand apart


def check_degeneracy(fit: Candidate) -> Degeneracy:
    """What is wrong with the worst component of a maximum."""
    if has_a_component_per_row(fit) or is_plainly_regular(fit):
        return REGULAR
    collapsed = has_collapsed(fit)
    suspects = collapsed | may_be_too_small(fit) | (fit.tied_shares > MOSTLY).any(axis=1)
    findings = {
        j: _finding(fit, j, collapsed[j]) for j in np.flatnonzero(suspects).tolist()
    }
    findings = {j: finding for j, finding in findings.items() if finding.reason}
    thin = {j for j, finding in findings.items() if finding.thin}
    isolated = {j: is_isolated(fit, j, thin) for j in findings}
    spurious = [j for j in findings if j in thin or not isolated[j]]
    if not spurious:
        return REGULAR
    point_masses = {
        j
        for j in spurious
        if findings[j].reason == REPEATED
        and (isolated[j] or fit.counts[j] >= fit.minimum_count)
    }
    worst = min(
        spurious,
        key=lambda j: (isolated[j], j in point_masses, findings[j].reason != REPEATED),
    )
    return Degeneracy(
        findings[worst].reason,
        collapsed=any(findings[j].collapsed for j in spurious),
        isolated=isolated[worst],
        point_mass=_point_mass_under(fit, worst)
        if len(point_masses) == len(spurious)
        else None,
    )


def _point_mass_under(fit: Candidate, j: int) -> PointMass:
    """The repeated value of the column in which a component is narrowest beside the rest."""
    ratios = fit.variances[j] / diagonals(fit.pooled_rest(j))
    f = int(np.where(fit.tied_shares[j] > MOSTLY, ratios, np.inf).argmin())
    values, counts = fit.sample.rows_transposed[f], fit.sample.counts
    if fit.sample.ties and fit.sample.ties[f][0].size:
        values, counts = fit.sample.ties[f]
    joint = np.log(counts) - (values - fit.means[j, f]) ** 2 / fit.variances[j, f] / 2
    return PointMass(f, values[joint.argmax()], fit.counts[j])


def _finding(fit: Candidate, j: int, collapsed: bool) -> _Finding:
    pooled = fit.pooled_rest(j)
    if not (collapsed or is_diagonal(pooled)) and all_exceed(
        fit.covariances[j] - NARROW**2 * pooled, np.zeros(len(pooled))
    ):
        return _Finding("", False, False)  # which is known far sooner than the ratio itself
    ratio = float(least_ratios(fit.covariances[j], pooled))
    repeated = rests_on_a_repeated_value(fit, j, pooled)
    reason = spurious_reason(ratio, fit.counts[j], _minimum_count_at(fit, j), repeated)
    thin = repeated or collapsed or ratio < _THINNEST_CLUSTER
    return _Finding(reason or (COLLAPSED if collapsed else ""), collapsed, thin)


def has_a_component_per_row(fit: Candidate) -> bool:
    """Then that is all there is to find."""
    return fit.sample.n_rows <= len(fit.weights)


def is_plainly_regular(fit: Candidate) -> bool:
    """A quick test that clears most maxima, since resampling checks thousands of them."""
    sample, scaling = fit.sample, fit.sample.scaling
    if fit.background is not None or not is_diagonal(fit.covariances):
        return False
    fewest = min(fit.counts.tolist())
    large = fewest >= fit.minimum_count + _CHANCE * math.sqrt(sample.total)
    large = large and fewest >= 2 * sample.most_repeats
    return all(
        min(own) > max(4 * least**2, ONE_STEP * step**2)
        and (large or min(own) >= NARROW**2 * max(own))
        for own, least, step in zip(
            fit.variances.T.tolist(), scaling.least_spread.tolist(), scaling.step.tolist()
        )
    )


def has_collapsed(fit: Candidate) -> Array:
    """Whether each component is down to its numerical floor, in any direction."""
    scaling, k = fit.sample.scaling, len(fit.weights)
    floor = scaling.least_spread**2
    collapsed = ((fit.variances <= 4 * floor) & ~scaling.constant).any(axis=1)
    if is_diagonal(fit.covariances):
        return collapsed
    least = effective_floors(floor, fit.covariances)
    if all_exceed(fit.covariances, 2 * floor.size * least):
        return collapsed
    # The trace of floor / covariance is at least 1 wherever the floor binds.
    precisions = np.einsum("jfg,jfg->jf", fit.factors[:k], fit.factors[:k])
    return collapsed | ((precisions * least).sum(axis=1) > 0.5)


def may_be_too_small(fit: Candidate) -> Array:
    """Whether each component could have few enough rows, wherever it lies."""
    slim = (fit.variances < NARROW**2 * diagonals(fit.all_parts[1]).max(axis=0)).any(axis=1)
    return fit.counts < fit.minimum_count + _CHANCE * math.sqrt(fit.sample.total) * slim


def _is_narrow(fit: Candidate, j: int, pooled: Array) -> Array:
    """In which columns the component is far narrower than the ``pooled`` rest."""
    return fit.variances[j] < NARROW**2 * diagonals(pooled)


def rests_on_a_repeated_value(fit: Candidate, j: int, pooled: Array) -> bool:
    """Whether most of its rows have one value, in a column where it is far narrower."""
    narrow = _is_narrow(fit, j, pooled)
    return bool(fit.counts[j] > 1.5 and (narrow & (fit.tied_shares[j] > MOSTLY)).any())


def is_isolated(fit: Candidate, j: int, thin: set[int]) -> bool:
    """Whether the other components would hardly ever put so many rows so far out."""
    # Where there is noise, a few rows that stand apart belong to it. But a subsample
    # overstates what a few far rows are, and leaves that judgement to all rows.
    if fit.background is not None and fit.sample.rows_per_draw == 1:
        return False
    others = [h for h in range(len(fit.weights)) if h != j and h not in thin]
    if not others:
        return False
    tails = chdtrc(fit.sample.n_features, fit.distances_from(j)[others])
    expected, count = fit.counts[others] @ tails, fit.counts[j]
    log_chance = count * math.log(expected + 1e-300) - math.lgamma(count + 1)
    return bool(expected < 0.5 and log_chance < math.log(1e-4))


def _minimum_count_at(fit: Candidate, j: int) -> float:
    """The minimum count, and the rows that chance could add where component ``j`` lies."""
    log_dets, rest = log_determinants(fit.factors), fit.rest(j)
    # The parts' densities at its mean, times its effective volume (4 pi)^(d/2) sqrt(det).
    volumes = log_dets[j] - log_dets + fit.sample.n_features * math.log(2)
    overlaps = np.exp(np.minimum(volumes - fit.distances_from(j), 0.0) / 2)
    beneath = fit.sample.total * fit.all_parts[0][rest] @ overlaps[rest]
    return fit.minimum_count + _CHANCE * math.sqrt(beneath)
