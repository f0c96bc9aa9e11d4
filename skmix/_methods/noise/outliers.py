"""What a fit would gain if its noise had a better shape than a box.

Outliers with heavy tails make a box so large that a wide Gaussian describes them better. The
fit with the most evidence then spends a Gaussian on them, and merges two clusters to pay for
it. That is right for a density and defeats this estimator, so its choice among fits allows for
the gain. The evidence itself does not.
"""

import math

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import posterior
from ..._families.gaussian.prior import fit_correlations
from ..._typing import Array
from .ends import Noisy

_MIN_RESPONSIBILITY = 1e-4
# The degrees of freedom that are tried, and the scale over the rows' geometric mean distance
# that goes with each.
_OUTLIER_TAILS = ((1.0, 1.0), (3.0, 1.6), (16.0, 1.85))
_MIN_OUTLIER_SPREAD = 2.0  # than the data, which a Gaussian must be to describe outliers


def outlier_gains(family: Noisy, sample: Sample, params: Array) -> Array:
    """For each run, by how much another shape of its noise would raise the log evidence.

    The shapes lie about the centre of the data and are wider than those, so they cannot stand
    in for a cluster. They pay for their own parameters, and not for the box's ends.
    """
    n_components, gains = family.n_components, np.full(len(params), -np.inf)
    counts = sample.counts / sample.rows_per_draw
    for run, run_params in enumerate(params):
        out = posterior(family, run_params, sample.columns, family.n_parts)
        responsibilities = out[1 + n_components :, : sample.n_rows].sum(axis=0)
        in_noise = np.flatnonzero(responsibilities > _MIN_RESPONSIBILITY)
        weights, rows = (
            responsibilities[in_noise] * counts[in_noise],
            sample.rows_transposed[:, in_noise],
        )
        if (n_noise := weights.sum()) > 2:
            box_log_likelihood = weights @ (
                out[0, in_noise]
                + np.log(responsibilities[in_noise] * counts.sum() / n_noise)
            )
            gains[run] = (
                max(
                    _student_log_evidence(rows, weights),
                    _gaussian_log_evidence(rows, weights),
                )
                - box_log_likelihood
            )
    return np.maximum(gains - family.for_ends(sample, params), 0.0)


def _student_log_evidence(rows: Array, weights: Array) -> float:
    """The log-likelihood of a Student distribution with a scale for each feature."""
    n_features, total, log_likelihoods = len(rows), weights.sum(), []
    geometric_means = np.exp(np.log(np.abs(rows) + 0.05) @ weights / total)
    for dof, factor in _OUTLIER_TAILS:
        scales = np.maximum(factor * geometric_means, 1.0)
        log_peak = (
            _student_log_peak_ratio(dof, n_features)
            - np.log(np.sqrt(2 * np.pi) * scales).sum()
        )
        decays = (dof + n_features) / 2 * np.log1p(scales**-2 @ rows**2 / dof)
        log_likelihoods.append(total * log_peak - weights @ decays)
    return float(max(log_likelihoods) - n_features / 2 * np.log(total))


def _gaussian_log_evidence(rows: Array, weights: Array) -> float:
    """The marginal likelihood of one Gaussian, for outliers that lie in a few directions."""
    scatter, total = rows * weights @ rows.T + np.eye(len(rows)), weights.sum()
    if len(rows) == 1 or scatter.diagonal().mean() < _MIN_OUTLIER_SPREAD**2 * total:
        return -np.inf
    return float(fit_correlations(scatter[None], np.array([total])).log_marginal[0])


def _student_log_peak_ratio(dof: float, n_features: int) -> float:
    """The log of a Student density at its centre, over that of the Gaussian with its scale."""
    return (
        math.lgamma((dof + n_features) / 2)
        - math.lgamma(dof / 2)
        - n_features / 2 * math.log(dof / 2)
    )
