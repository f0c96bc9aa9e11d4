"""Decide whether a maximum of a Gaussian mixture has a spurious component.

``Gaussian.check_degeneracy`` calls ``check_degeneracy`` here, for the maxima of a search and
for refits to resampled rows. The definition is in ``skmix._families.degeneracy``, and each of
its rules is a predicate below. Everything is in standardised coordinates.
"""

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
    MIN_REPEATED_SHARE,
    MINIMUM_COUNT,
    NARROW_STD_RATIO,
    REPEATED,
    spurious_reason,
)
from ..protocols import Background
from .matrices import (
    all_exceed,
    diagonals,
    effective_floors,
    is_diagonal,
    log_determinants,
    min_spread_ratios,
    precision_factors,
    squared_mahalanobis,
    uncorrelated_covariances,
)

# A few rows that stand apart are a real cluster, unless their standard deviation in some
# direction is below this share of that of the other parts.
_MIN_CLUSTER_SPREAD_RATIO = 0.1
# Among many rows, chance alone makes clumps. So a component's minimum count grows by this many
# standard deviations of the number of rows that the other parts put where it lies.
_CHANCE_STANDARD_DEVIATIONS = 3.0
# With this variance, in squared rounding steps, about 4/5 of a Gaussian rounds to one value.
ONE_VALUE_VARIANCE = 0.3


@dataclass
class MaximumUnderTest:
    """One maximum under examination, with the quantities that the rules share."""

    sample: Sample
    weights: Array  # (n_components,)
    means: Array  # (n_components, n_features)
    covariances: Array  # (n_components, 1 or n_features, n_features)
    background: Background | None  # any uniform noise that is mixed with the Gaussians

    def __post_init__(self) -> None:
        """Set each component's ``counts`` of rows and ``variances``, and ``minimum_count``.

        A narrow component needs at least ``minimum_count`` rows, which grows with the number of
        features.
        """
        self.counts = self.weights * self.sample.total
        self.variances = diagonals(self.covariances)
        n_features = self.sample.n_features
        extra_rows = (
            math.log2(n_features) if is_diagonal(self.covariances) else n_features - 1
        )
        self.minimum_count = self.sample.rows_per_draw * (MINIMUM_COUNT + extra_rows)

    @cached_property
    def all_parts(self) -> tuple[Array, Array]:
        """The weights and the covariances of all parts: the Gaussians, then any noise."""
        if self.background is None:
            return self.weights, self.covariances
        background_covariances = uncorrelated_covariances(
            self.background.variances, self.covariances
        )
        weights = np.append(self.weights, self.background.weights)
        return weights, np.concatenate([self.covariances, background_covariances])

    @cached_property
    def factors(self) -> Array:
        """The Cholesky factors of the precisions of all parts, noise included."""
        return precision_factors(self.all_parts[1])

    def rest(self, j: int) -> Array:
        """Return a mask, of shape (n_parts,), of the parts other than component ``j``.

        A component that is the only part is compared with itself, so its mask is True.
        """
        n_parts = self.all_parts[0].size
        return (np.arange(n_parts) != j) | (n_parts == 1)

    def pooled_rest(self, j: int) -> Array:
        """Return the weighted average covariance of the parts other than component ``j``."""
        (weights, covariances), rest = self.all_parts, self.rest(j)
        return np.einsum("j,jfg->fg", weights * rest / (weights @ rest), covariances)

    def distances_from(self, j: int) -> Array:
        """Return the squared Mahalanobis distance of mean ``j`` from each part.

        Each distance is under that part's covariance, and is 0 for uniform noise. The shape is
        (n_parts,).
        """
        offsets = np.zeros((len(self.factors), self.sample.n_features))
        offsets[: len(self.means)] = self.means[j] - self.means
        return squared_mahalanobis(self.factors, offsets)

    @cached_property
    def repeated_shares(self) -> Array:
        """The largest share of each component's rows that have one value, in each column.

        The shape is (n_components, n_features). The shares are estimated from each column's
        commonest values alone, and only a value within one standard deviation of the mean
        counts. A variance of at most ``ONE_VALUE_VARIANCE`` squared steps gives at least 0.8.
        """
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
    """What is wrong with one component."""

    reason: str  # empty if nothing is
    collapsed: bool  # its spread is down to the numerical floor
    too_narrow: bool  # too narrow for a real cluster, even if its rows stand apart


def check_degeneracy(fit: MaximumUnderTest) -> Degeneracy:
    """Return what is wrong with the worst spurious component, or ``REGULAR`` if none is.

    A narrow component on isolated rows, which stand far apart from the rest, is not spurious
    unless it is too narrow for a real cluster. The result has a ``point_mass`` only if every
    spurious component rests on a repeated value, with rows that are isolated or are enough for
    a group.
    """
    if has_a_component_per_row(fit) or is_plainly_regular(fit):
        return REGULAR
    collapsed = has_collapsed(fit)
    suspects = (
        collapsed
        | may_be_too_small(fit)
        | (fit.repeated_shares > MIN_REPEATED_SHARE).any(axis=1)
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


def _point_mass_under(fit: MaximumUnderTest, j: int) -> PointMass:
    """Return the column and the repeated value that component ``j`` rests on, and its count.

    Of the columns in which most of its rows have one value, the one is taken where it is
    narrowest beside the other parts. The value has the highest count times density there.
    """
    ratios = fit.variances[j] / diagonals(fit.pooled_rest(j))
    f = int(np.where(fit.repeated_shares[j] > MIN_REPEATED_SHARE, ratios, np.inf).argmin())
    values, counts = fit.sample.rows_transposed[f], fit.sample.counts
    if fit.sample.ties and fit.sample.ties[f][0].size:
        values, counts = fit.sample.ties[f]
    joint = np.log(counts) - (values - fit.means[j, f]) ** 2 / fit.variances[j, f] / 2
    return PointMass(f, values[joint.argmax()], fit.counts[j])


def _diagnose(fit: MaximumUnderTest, j: int, collapsed: bool) -> _Diagnosis:
    """Return why component ``j`` would be spurious, ignoring whether its rows stand apart.

    The result's ``reason``, a phrase for a warning, is empty if nothing is wrong with the
    component.
    """
    pooled = fit.pooled_rest(j)
    if not (collapsed or is_diagonal(pooled)) and all_exceed(
        fit.covariances[j] - NARROW_STD_RATIO**2 * pooled, np.zeros(len(pooled))
    ):
        # It is not narrow in any direction, which is far quicker to test than to measure.
        return _Diagnosis("", False, False)
    ratio = float(min_spread_ratios(fit.covariances[j], pooled))
    repeated = rests_on_a_repeated_value(fit, j, pooled)
    reason = spurious_reason(ratio, fit.counts[j], _minimum_count_at(fit, j), repeated)
    too_narrow = repeated or collapsed or ratio < _MIN_CLUSTER_SPREAD_RATIO
    return _Diagnosis(reason or (COLLAPSED if collapsed else ""), collapsed, too_narrow)


def has_a_component_per_row(fit: MaximumUnderTest) -> bool:
    """Return True if there are no more distinct rows than components.

    A component on each row is then the only fit that there is, so it is not called spurious.
    """
    return fit.sample.n_rows <= len(fit.weights)


def is_plainly_regular(fit: MaximumUnderTest) -> bool:
    """Return True if a quick test shows that no component is spurious.

    False means only that the full rules must decide, as they always must with noise or full
    covariance matrices. The test clears most maxima, of which resampling checks thousands.
    """
    sample, scaling = fit.sample, fit.sample.scaling
    if fit.background is not None or not is_diagonal(fit.covariances):
        return False
    smallest_count = min(fit.counts.tolist())
    all_are_large = (
        smallest_count
        >= fit.minimum_count + _CHANCE_STANDARD_DEVIATIONS * math.sqrt(sample.total)
    )
    all_are_large = all_are_large and smallest_count >= 2 * sample.max_tie_count
    return all(
        min(column_variances) > max(4 * least_spread**2, ONE_VALUE_VARIANCE * step**2)
        and (
            all_are_large
            or min(column_variances) >= NARROW_STD_RATIO**2 * max(column_variances)
        )
        for column_variances, least_spread, step in zip(
            fit.variances.T.tolist(), scaling.least_spread.tolist(), scaling.step.tolist()
        )
    )


def has_collapsed(fit: MaximumUnderTest) -> Array:
    """Return a mask of the components that are down to the numerical floor in any direction."""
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


def may_be_too_small(fit: MaximumUnderTest) -> Array:
    """Return a mask of the components that could have too few rows, wherever they lie.

    A component that is far narrower than the widest part, in some column, is allowed the most
    rows that chance could add anywhere. ``_minimum_count_at`` gives the actual limit for the
    place where it lies.
    """
    may_be_narrow = (
        fit.variances < NARROW_STD_RATIO**2 * diagonals(fit.all_parts[1]).max(axis=0)
    ).any(axis=1)
    return (
        fit.counts
        < fit.minimum_count
        + _CHANCE_STANDARD_DEVIATIONS * math.sqrt(fit.sample.total) * may_be_narrow
    )


def _narrow_columns(fit: MaximumUnderTest, j: int, pooled: Array) -> Array:
    """Return a mask of the columns in which component ``j`` is far narrower than ``pooled``.

    ``pooled`` is the average covariance of the other parts.
    """
    return fit.variances[j] < NARROW_STD_RATIO**2 * diagonals(pooled)


def rests_on_a_repeated_value(fit: MaximumUnderTest, j: int, pooled: Array) -> bool:
    """Return whether most rows of component ``j`` share a value in a column where it is narrow.

    Narrow means far narrower than ``pooled``, the average covariance of the other parts. A
    component of a single row does not count.
    """
    narrow = _narrow_columns(fit, j, pooled)
    return bool(
        fit.counts[j] > 1.5
        and (narrow & (fit.repeated_shares[j] > MIN_REPEATED_SHARE)).any()
    )


def is_isolated(fit: MaximumUnderTest, j: int, too_narrow: set[int]) -> bool:
    """Return whether other components would hardly ever put so many rows as far out as ``j``.

    The rows that they are expected to put at its distance or beyond must be fewer than half a
    row, and its count must have a Poisson probability below about 1e-4. The components in
    ``too_narrow`` are not counted among the others.
    """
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


def _minimum_count_at(fit: MaximumUnderTest, j: int) -> float:
    """Return the fewest rows that component ``j`` needs if it is narrow, given where it lies.

    The result is the least count anywhere, ``fit.minimum_count``, plus the rows that chance
    could add: a few Poisson standard deviations of the number that the other parts put within
    its volume.
    """
    log_dets, rest = log_determinants(fit.factors), fit.rest(j)
    # The parts' densities at its mean, times its effective volume (4 pi)^(d/2) sqrt(det).
    log_volume_ratios = log_dets[j] - log_dets + fit.sample.n_features * math.log(2)
    overlaps = np.exp(np.minimum(log_volume_ratios - fit.distances_from(j), 0.0) / 2)
    n_overlapping_rows = fit.sample.total * fit.all_parts[0][rest] @ overlaps[rest]
    return fit.minimum_count + _CHANCE_STANDARD_DEVIATIONS * math.sqrt(n_overlapping_rows)
