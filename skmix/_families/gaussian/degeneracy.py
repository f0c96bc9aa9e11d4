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
    precision_factors,
    squared_mahalanobis,
    uncorrelated_covariances,
)

# A few rows that stand apart are a real cluster, unless they are narrower than this.
_MIN_CLUSTER_SPREAD_RATIO = 0.1
# Among many rows, chance alone makes clumps. So a component's minimum count grows by this many
# standard deviations of the number of rows that the rest put beneath it.
_CHANCE_STANDARD_DEVIATIONS = 3.0
# With this variance, in rounding steps, about four fifths of a Gaussian is on one value.
ONE_VALUE_VARIANCE = 0.3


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
        n_features = self.sample.n_features
        extra_rows = (
            math.log2(n_features) if is_diagonal(self.covariances) else n_features - 1
        )
        self.minimum_count = self.sample.rows_per_draw * (MINIMUM_COUNT + extra_rows)

    @cached_property
    def all_parts(self) -> tuple[Array, Array]:
        """The weights and covariances of the Gaussians, and then of any background."""
        if self.background is None:
            return self.weights, self.covariances
        background_covariances = uncorrelated_covariances(
            self.background.variances, self.covariances
        )
        weights = np.append(self.weights, self.background.weights)
        return weights, np.concatenate([self.covariances, background_covariances])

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
        return squared_mahalanobis(self.factors, offsets)

    @cached_property
    def repeated_shares(self) -> Array:
        """For each component and column, the share of its rows that have one same value."""
        counts, means, variances = self.counts, self.means, self.variances
        shares = np.where(
            variances <= ONE_VALUE_VARIANCE * self.sample.scaling.step**2, 0.8, 0.0
        )
        min_repeats = counts.min() / 2
        for f, (values, repeat_counts) in enumerate(self.sample.ties):
            if repeat_counts.size and repeat_counts.max() > min_repeats:
                values, repeat_counts = (
                    values[repeat_counts > min_repeats],
                    repeat_counts[repeat_counts > min_repeats],
                )
                squared_z = (values - means[:, f, None]) ** 2 / variances[:, f, None]
                joint = np.log(counts / np.sqrt(variances[:, f]))[:, None] - squared_z / 2
                joint = np.exp(joint - joint.max(axis=0))
                rows_on_value = (
                    joint / joint.sum(axis=0) * repeat_counts * (squared_z < 1)
                ).max(axis=1)
                shares[:, f] = np.maximum(shares[:, f], rows_on_value / counts)
        return shares


class _Diagnosis(NamedTuple):
    reason: str
    collapsed: bool
    too_narrow: bool  # too narrow for a real cluster, even if its rows stand apart


def check_degeneracy(fit: Candidate) -> Degeneracy:
    """What is wrong with the worst component of a maximum."""
    if has_a_component_per_row(fit) or is_plainly_regular(fit):
        return REGULAR
    collapsed = has_collapsed(fit)
    suspects = (
        collapsed | may_be_too_small(fit) | (fit.repeated_shares > MOSTLY).any(axis=1)
    )
    diagnoses = {
        j: _diagnose(fit, j, collapsed[j]) for j in np.flatnonzero(suspects).tolist()
    }
    diagnoses = {j: diagnosis for j, diagnosis in diagnoses.items() if diagnosis.reason}
    too_narrow = {j for j, diagnosis in diagnoses.items() if diagnosis.too_narrow}
    isolated = {j: is_isolated(fit, j, too_narrow) for j in diagnoses}
    spurious = [j for j in diagnoses if j in too_narrow or not isolated[j]]
    if not spurious:
        return REGULAR
    point_masses = {
        j
        for j in spurious
        if diagnoses[j].reason == REPEATED
        and (isolated[j] or fit.counts[j] >= fit.minimum_count)
    }
    worst = min(
        spurious,
        key=lambda j: (isolated[j], j in point_masses, diagnoses[j].reason != REPEATED),
    )
    return Degeneracy(
        diagnoses[worst].reason,
        collapsed=any(diagnoses[j].collapsed for j in spurious),
        isolated=isolated[worst],
        point_mass=_point_mass_under(fit, worst)
        if len(point_masses) == len(spurious)
        else None,
    )


def _point_mass_under(fit: Candidate, j: int) -> PointMass:
    """The repeated value of the column in which a component is narrowest beside the rest."""
    ratios = fit.variances[j] / diagonals(fit.pooled_rest(j))
    f = int(np.where(fit.repeated_shares[j] > MOSTLY, ratios, np.inf).argmin())
    values, counts = fit.sample.rows_transposed[f], fit.sample.counts
    if fit.sample.ties and fit.sample.ties[f][0].size:
        values, counts = fit.sample.ties[f]
    joint = np.log(counts) - (values - fit.means[j, f]) ** 2 / fit.variances[j, f] / 2
    return PointMass(f, values[joint.argmax()], fit.counts[j])


def _diagnose(fit: Candidate, j: int, collapsed: bool) -> _Diagnosis:
    pooled = fit.pooled_rest(j)
    if not (collapsed or is_diagonal(pooled)) and all_exceed(
        fit.covariances[j] - NARROW**2 * pooled, np.zeros(len(pooled))
    ):
        return _Diagnosis(
            "", False, False
        )  # which is known far sooner than the ratio itself
    ratio = float(least_ratios(fit.covariances[j], pooled))
    repeated = rests_on_a_repeated_value(fit, j, pooled)
    reason = spurious_reason(ratio, fit.counts[j], _minimum_count_at(fit, j), repeated)
    too_narrow = repeated or collapsed or ratio < _MIN_CLUSTER_SPREAD_RATIO
    return _Diagnosis(reason or (COLLAPSED if collapsed else ""), collapsed, too_narrow)


def has_a_component_per_row(fit: Candidate) -> bool:
    """Then that is all there is to find."""
    return fit.sample.n_rows <= len(fit.weights)


def is_plainly_regular(fit: Candidate) -> bool:
    """A quick test that clears most maxima, since resampling checks thousands of them."""
    sample, scaling = fit.sample, fit.sample.scaling
    if fit.background is not None or not is_diagonal(fit.covariances):
        return False
    smallest_count = min(fit.counts.tolist())
    all_are_large = (
        smallest_count
        >= fit.minimum_count + _CHANCE_STANDARD_DEVIATIONS * math.sqrt(sample.total)
    )
    all_are_large = all_are_large and smallest_count >= 2 * sample.most_repeats
    return all(
        min(column_variances) > max(4 * least_spread**2, ONE_VALUE_VARIANCE * step**2)
        and (all_are_large or min(column_variances) >= NARROW**2 * max(column_variances))
        for column_variances, least_spread, step in zip(
            fit.variances.T.tolist(), scaling.least_spread.tolist(), scaling.step.tolist()
        )
    )


def has_collapsed(fit: Candidate) -> Array:
    """Whether each component is down to its numerical floor, in any direction."""
    scaling, n_components = fit.sample.scaling, len(fit.weights)
    floor = scaling.least_spread**2
    collapsed = ((fit.variances <= 4 * floor) & ~scaling.constant).any(axis=1)
    if is_diagonal(fit.covariances):
        return collapsed
    floors = effective_floors(floor, fit.covariances)
    if all_exceed(fit.covariances, 2 * floor.size * floors):
        return collapsed
    # The trace of floor / covariance is at least 1 wherever the floor binds.
    precisions = np.einsum(
        "jfg,jfg->jf", fit.factors[:n_components], fit.factors[:n_components]
    )
    return collapsed | ((precisions * floors).sum(axis=1) > 0.5)


def may_be_too_small(fit: Candidate) -> Array:
    """Whether each component could have few enough rows, wherever it lies."""
    may_be_narrow = (
        fit.variances < NARROW**2 * diagonals(fit.all_parts[1]).max(axis=0)
    ).any(axis=1)
    return (
        fit.counts
        < fit.minimum_count
        + _CHANCE_STANDARD_DEVIATIONS * math.sqrt(fit.sample.total) * may_be_narrow
    )


def _narrow_columns(fit: Candidate, j: int, pooled: Array) -> Array:
    """In which columns the component is far narrower than the ``pooled`` rest."""
    return fit.variances[j] < NARROW**2 * diagonals(pooled)


def rests_on_a_repeated_value(fit: Candidate, j: int, pooled: Array) -> bool:
    """Whether most of its rows have one value, in a column where it is far narrower."""
    narrow = _narrow_columns(fit, j, pooled)
    return bool(fit.counts[j] > 1.5 and (narrow & (fit.repeated_shares[j] > MOSTLY)).any())


def is_isolated(fit: Candidate, j: int, too_narrow: set[int]) -> bool:
    """Whether the other components would hardly ever put so many rows so far out."""
    # Where there is noise, a few rows that stand apart belong to it. But a subsample
    # overstates what a few far rows are, and leaves that judgement to all rows.
    if fit.background is not None and fit.sample.rows_per_draw == 1:
        return False
    others = [h for h in range(len(fit.weights)) if h != j and h not in too_narrow]
    if not others:
        return False
    tail_probabilities = chdtrc(fit.sample.n_features, fit.distances_from(j)[others])
    expected, count = fit.counts[others] @ tail_probabilities, fit.counts[j]
    log_probability = count * math.log(expected + 1e-300) - math.lgamma(count + 1)
    return bool(expected < 0.5 and log_probability < math.log(1e-4))


def _minimum_count_at(fit: Candidate, j: int) -> float:
    """The minimum count, and the rows that chance could add where component ``j`` lies."""
    log_dets, rest = log_determinants(fit.factors), fit.rest(j)
    # The parts' densities at its mean, times its effective volume (4 pi)^(d/2) sqrt(det).
    log_volume_ratios = log_dets[j] - log_dets + fit.sample.n_features * math.log(2)
    overlaps = np.exp(np.minimum(log_volume_ratios - fit.distances_from(j), 0.0) / 2)
    n_overlapping_rows = fit.sample.total * fit.all_parts[0][rest] @ overlaps[rest]
    return fit.minimum_count + _CHANCE_STANDARD_DEVIATIONS * math.sqrt(n_overlapping_rows)
