"""What a fit would gain if its components had heavier tails or sharper peaks than Gaussians.

Real clusters often do. The likeliest Gaussian mixture then spends a component on the tails
or the core of another, and merges two clusters to pay for it. Crediting every maximum with
what it leaves unexplained takes that advantage away. The same goes for outliers, which a wide
Gaussian describes better than a uniform that has to reach the farthest of them.
"""

from typing import Any

import numpy as np
from scipy.special import gammaln

from ..._data.sample import Sample
from ..._engine.passes import posterior_from_factors
from ..._typing import Array
from .prior import fit_correlations

# The degrees of freedom of the Student distributions that are tried.
_DOFS = np.array([3.0, 4.5, 7.0, 11.0, 18.0, 32.0, 64.0])[:, None]
_N_SCALE_STEPS = 3
_NEAREST = 1e-3  # no squared distance counts as less than this share of the mean
# Squared distances are put into bins of this width in their logarithm.
_BIN, _N_BINS = 0.25, 64
_LEAST_RESPONSIBILITY = 1e-4
_MOST_AT_ONCE = 200_000  # responsibilities
# For outliers: the degrees of freedom that are tried, and the scale over the rows' geometric
# mean distance that goes with each.
_OUTLIER_TAILS = ((1.0, 1.0), (3.0, 1.6), (16.0, 1.85))
_WIDER = 2.0  # than the data, which a Gaussian must be to describe outliers


def tail_gains(family: Any, sample: Sample, factors: Array) -> Array:
    """For each run, a lower bound on the gain in log-likelihood from Student tails or a cusp.

    The components keep their rows, means and shapes, and share one kind of profile.
    """
    d = family.n_features
    at_once = max(1, _MOST_AT_ONCE // (family.n_components * sample.n_rows))
    stacks = np.split(factors, range(at_once, len(factors), at_once))
    counts, sums = np.concatenate(
        [_binned(family, sample, stack) for stack in stacks], axis=1
    )
    distances = sums / (counts + 1e-300)
    gains = np.maximum(
        _student_gains(counts, distances, d), _cusp_gains(counts, distances, d)
    )
    return np.maximum(gains / sample.rows_per_draw, 0.0)


def _student_gains(counts: Array, distances: Array, d: int) -> Array:
    scale = np.ones(_DOFS.shape)
    for _ in range(_N_SCALE_STEPS):  # EM as Kent, Tyler and Vardi (1994) speed it up
        weights = counts / (_DOFS + distances / scale)
        scale = (weights * distances).sum(axis=-1, keepdims=True) / d + 1e-300
        scale /= weights.sum(axis=-1, keepdims=True) + 1e-300
    scale = np.minimum(scale, 1.0)
    heights = _height(_DOFS, d) - d / 2 * np.log(scale)
    student = heights - (_DOFS + d) / 2 * np.log1p(distances / (_DOFS * scale))
    return (counts * (student + distances / 2)).sum(axis=-1).max(axis=1)


def _cusp_gains(counts: Array, distances: Array, d: int) -> Array:
    """The same if the density has a further factor 1 / r, as when r itself is Gaussian."""
    shape, total = (d - 1) / 2, counts.sum(axis=(1, 2))
    mean = (counts * distances).sum(axis=(1, 2)) / (total + 1e-300) + 1e-9
    level = (
        gammaln(d / 2) - gammaln(shape) + d / 2 * np.log(2) - shape * np.log(mean / shape)
    )
    logs = np.log(np.maximum(distances, _NEAREST * mean[:, None, None]))
    return total * (level - shape + mean / 2) - (counts * logs).sum(axis=(1, 2)) / 2


def _binned(family: Any, sample: Sample, factors: Array) -> Array:
    """Each run's members in each bin of squared Mahalanobis distance, and their sum of it."""
    out = posterior_from_factors(family, factors, sample.columns, family.n_components)
    runs, components, rows = np.nonzero(out[:, 1:, : sample.n_rows] > _LEAST_RESPONSIBILITY)
    responsibilities, peaks = out[runs, 1 + components, rows], family.split(factors).weights
    distances = 2 * (
        peaks[runs, components] - out[runs, 0, rows] - np.log(responsibilities)
    )
    # Only a row that was measured in full shows its distance.
    counts = (
        sample.counts * sample.measured.all(axis=0)
        if sample.scaling.incomplete
        else sample.counts
    )
    members = responsibilities * counts[rows]
    owners = runs * peaks.shape[1] + components
    # A row draws its component's mean toward itself. One that has a component to itself would
    # otherwise pass for the sharp peak of a Student distribution.
    freedom = np.maximum(
        1 - members / (np.bincount(owners, members)[owners] + 1e-300), 1e-9
    )
    members, distances = members * freedom, np.maximum(distances, 1e-9) / freedom
    places = np.log(distances / family.n_features) / _BIN + _N_BINS / 2
    bins = _N_BINS * runs + places.clip(0, _N_BINS - 1).astype(np.intp)
    size = _N_BINS * len(out)
    tables = [np.bincount(bins, values, size) for values in (members, members * distances)]
    return np.reshape(tables, (2, len(out), 1, _N_BINS))


def outlier_gains(family: Any, sample: Sample, factors: Array) -> Array:
    """For each run, the gain in log-likelihood if its noise had a better shape than a box.

    The shapes lie about the centre of the data and are wider than those, so they cannot stand
    in for a cluster. They pay for their parameters, and the gain may be negative.
    """
    k, gains = family.n_components, np.full(len(factors), -np.inf)
    counts = sample.counts / sample.rows_per_draw
    for run, line in enumerate(factors[:, None]):
        out = posterior_from_factors(family, line, sample.columns, family.n_parts)[0]
        shares = out[1 + k :, : sample.n_rows].sum(axis=0)
        own = np.flatnonzero(shares > _LEAST_RESPONSIBILITY)
        members, rows = shares[own] * counts[own], sample.rows[:, own]
        if (n_noise := members.sum()) > 2:
            boxed = members @ (out[0, own] + np.log(shares[own] * counts.sum() / n_noise))
            gains[run] = max(_scattered(rows, members), _clumped(rows, members)) - boxed
    return gains


def _scattered(rows: Array, members: Array) -> float:
    """The log-likelihood of a Student distribution with a scale for each feature."""
    d, total, values = len(rows), members.sum(), []
    typical = np.exp(np.log(np.abs(rows) + 0.05) @ members / total)
    for dof, factor in _OUTLIER_TAILS:
        scales = np.maximum(factor * typical, 1.0)
        peak = _height(dof, d) - np.log(np.sqrt(2 * np.pi) * scales).sum()
        decays = (dof + d) / 2 * np.log1p(scales**-2 @ rows**2 / dof)
        values.append(total * peak - members @ decays)
    return float(max(values) - d / 2 * np.log(total))


def _clumped(rows: Array, members: Array) -> float:
    """The marginal likelihood of one Gaussian, for outliers that lie in a few directions."""
    scatter, total = rows * members @ rows.T + np.eye(len(rows)), members.sum()
    if len(rows) == 1 or scatter.diagonal().mean() < _WIDER**2 * total:
        return -np.inf
    return float(fit_correlations(scatter[None], np.array([total])).log_marginal[0])


def _height(dofs: Any, d: int) -> Any:
    """The log of a Student density at its centre, over that of the Gaussian with its scale."""
    return gammaln((dofs + d) / 2) - gammaln(dofs / 2) - d / 2 * np.log(dofs / 2)
