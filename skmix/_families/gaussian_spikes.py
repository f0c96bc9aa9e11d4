"""Apply the definition of a spurious component to Gaussians."""

import math
from typing import Any

import numpy as np
from scipy.special import chdtrc

from .._engine.compiler import Array
from .._engine.sample import Sample
from .._engine.spurious import (
    COLLAPSED,
    HANDFUL,
    NARROW,
    REPEATED,
    SOUND,
    Verdict,
    spurious_reason,
)
from .gaussian_kernels import CONDITION

# A few rows that stand apart are a real cluster, unless they are narrower than this.
_THINNEST_CLUSTER = 0.1
# Among many rows, chance alone makes clumps. So a component's handful grows by this many
# standard deviations of the number of rows that the rest put beneath it.
_CHANCE = 3.0
# With this variance, in rounding steps, about four fifths of a Gaussian is on one value.
_ONE_STEP = 0.3


def judge(model: Any, sample: Sample, point: Array) -> Verdict:
    """The verdict on the worst component of a maximum."""
    layout, frame = model.layout, sample.frame
    k, d = layout.n_components, layout.n_features
    if sample.n_rows <= k:
        return SOUND  # a component on each row is all that there is to find
    weights, means, covariances, _ = layout.split(point)
    counts, variances = weights[:k] * sample.total, layout.variances(covariances)
    handful = sample.grain * (HANDFUL + (math.log2(d) if layout.diagonal else d - 1))

    if (
        layout.diagonal
        and not layout.n_uniform
        and _plainly_sound(sample, counts, variances, handful)
    ):
        return SOUND

    collapsed = ((variances <= 4 * frame.tiny**2) & ~frame.constant).any(axis=1)
    if not layout.diagonal:
        collapsed |= _flat(covariances, np.maximum(frame.tiny**2, CONDITION * variances))
    shares = _tied_shares(sample, counts, means, variances)
    spreads = _spreads(layout, point)
    slim = variances < NARROW**2 * layout.variances(spreads).max(axis=0)
    few = counts < handful + _CHANCE * math.sqrt(sample.total) * slim.any(axis=1)
    suspects = collapsed | few | (shares > 2 / 3).any(axis=1)
    if not suspects.any():
        return SOUND

    reasons, thin = {}, set()
    for j in np.flatnonzero(suspects).tolist():
        rest = (np.arange(weights.size) != j) | (weights.size == 1)
        pooled = np.tensordot(weights[rest] / weights[rest].sum(), spreads[rest], 1)
        ratios = np.sqrt(variances[j] / layout.variances(pooled))
        ratio = ratios.min() if layout.diagonal else _least_ratio(covariances[j], pooled)
        repeated = ((shares[j] > 2 / 3) & (ratios < NARROW)).any() and counts[j] > 1.5
        # When groups split along a column of codes all are narrow, and none is narrower.
        coded = ((shares[j] > 0.99) & (frame.step == 0)).any() and counts[j] >= handful
        beneath = sample.total * _share_beneath(layout, j, weights, means, spreads, rest)
        reason = spurious_reason(
            ratio, counts[j], handful + _CHANCE * math.sqrt(beneath), repeated
        )
        if coded or reason or collapsed[j]:
            reasons[j] = REPEATED if coded else reason or COLLAPSED
            if coded or repeated or collapsed[j] or ratio < _THINNEST_CLUSTER:
                thin.add(j)
    # Where there is noise, a few rows that stand apart belong to it. But a subsample
    # overstates what a handful of far rows is, and leaves that judgement to all rows.
    to_noise = layout.n_uniform and sample.grain == 1
    others = [j for j in range(k) if j not in thin and not to_noise]
    apart = {
        j: _stands_apart(
            layout, j, [h for h in others if h != j], counts, means, covariances
        )
        for j in reasons
    }
    faults = [j for j in reasons if j in thin or not apart[j]]
    if not faults:
        return SOUND
    worst = min(faults, key=lambda j: (apart[j], reasons[j] != REPEATED))
    return Verdict(reasons[worst], bool(collapsed[faults].any()), apart[worst])


def _plainly_sound(sample: Sample, counts: Array, variances: Array, handful: float) -> bool:
    """A quick test that clears most maxima, since resampling judges thousands of them."""
    fewest = min(counts.tolist())
    if fewest < max(handful, 2 * sample.most_repeats):
        return False
    large = fewest >= handful + _CHANCE * math.sqrt(sample.total)
    frame = sample.frame
    return all(
        min(own) > max(4 * tiny**2, _ONE_STEP * step**2)
        and (large or min(own) >= NARROW**2 * max(own))
        for own, tiny, step in zip(
            variances.T.tolist(), frame.tiny.tolist(), frame.step.tolist()
        )
    )


def _spreads(layout: Any, point: Array) -> Array:
    """The covariances of the Gaussians, and then of any uniforms."""
    _, _, covariances, boxes = layout.split(point)
    if not layout.n_uniform:
        return covariances
    d = layout.n_features
    variances = (
        boxes[:, None, d:-1] - boxes[:, None, :d] + 2 * boxes[:, None, -1:]
    ) ** 2 / 12
    return np.concatenate([covariances, variances * (1 if layout.diagonal else np.eye(d))])


def _whitened(layout: Any, offsets: Array, covariances: Array) -> tuple[Array, Array]:
    """Each offset's squared Mahalanobis length, and the log det of its covariance."""
    if layout.diagonal:
        return (offsets**2 / covariances[:, 0]).sum(axis=1), np.log(covariances[:, 0]).sum(
            axis=1
        )
    lowers = np.linalg.cholesky(covariances)
    z = np.linalg.solve(lowers, offsets[..., None])
    return (z**2).sum(axis=(1, 2)), 2 * np.log(lowers.diagonal(0, 1, 2)).sum(axis=1)


def _share_beneath(
    layout: Any, j: int, weights: Array, means: Array, spreads: Array, rest: Array
) -> float:
    """The share of all rows that the other parts put where component ``j`` lies."""
    offsets = np.zeros((weights.size, layout.n_features))  # a uniform is level
    offsets[: len(means)] = means[j] - means
    distances, log_dets = _whitened(layout, offsets, spreads)
    # Their densities at its mean, times its effective volume (4 pi)^(d/2) sqrt(det).
    overlaps = (log_dets[j] - log_dets + layout.n_features * math.log(2) - distances) / 2
    return float(weights[rest] @ np.exp(np.minimum(overlaps[rest], 0.0)))


def _flat(covariances: Array, floors: Array) -> Array:
    """Whether each covariance is down to its numerical floor in some direction."""
    inverse = np.linalg.inv(np.linalg.cholesky(covariances))
    # The trace of floor / covariance is at least 1 wherever the floor binds.
    return (inverse**2 * floors[:, None, :]).sum(axis=(1, 2)) > 0.5


def _least_ratio(covariance: Array, pooled: Array) -> float:
    stretch = np.linalg.solve(np.linalg.cholesky(covariance), np.linalg.cholesky(pooled))
    return float(1 / np.linalg.norm(stretch, 2))


def _tied_shares(sample: Sample, counts: Array, means: Array, variances: Array) -> Array:
    """For each component and column, the share of its rows that have one same value."""
    shares = np.where(variances <= _ONE_STEP * sample.frame.step**2, 0.8, 0.0)
    fewest = counts.min()
    for f, (values, tied) in enumerate(sample.ties):
        if tied.size and tied.max() > fewest / 2:
            z = (values - means[:, f, None]) ** 2 / variances[:, f, None]
            joint = np.log(counts / np.sqrt(variances[:, f]))[:, None] - z / 2
            joint = np.exp(joint - joint.max(axis=0))
            held = (joint / joint.sum(axis=0) * tied * (z < 1)).max(axis=1)
            shares[:, f] = np.maximum(shares[:, f], held / counts)
    return shares


def _stands_apart(
    layout: Any, j: int, others: list[int], counts: Array, means: Array, covariances: Array
) -> bool:
    """Whether the other components would hardly ever put so many rows so far out."""
    if not others:
        return False
    distances = _whitened(layout, means[j] - means[others], covariances[others])[0]
    expected = counts[others] @ chdtrc(layout.n_features, distances)
    log_chance = counts[j] * math.log(expected + 1e-300) - math.lgamma(counts[j] + 1)
    return bool(expected < 0.5 and log_chance < math.log(1e-4))
