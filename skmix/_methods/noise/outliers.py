"""What a fit would gain if its noise had a better shape than a box.

The search adds this gain to the evidence when it ranks fits. Outliers with heavy tails make a
box so large that a wide Gaussian describes them better. The fit with the most evidence then
spends a Gaussian on them, and merges two clusters to free one. That is right for a density but
defeats this estimator, so its choice among fits allows for the gain. The reported evidence does
not.
"""

import math

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import posterior
from ..._families.gaussian.prior import fit_correlations
from ..._typing import Array
from .ends import Noisy

_MIN_RESPONSIBILITY = 1e-4  # a row with a lower probability of being noise is ignored
# The Student distributions that are tried, as pairs: the degrees of freedom, and the scale over
# the rows' geometric mean distance from the centre.
_OUTLIER_TAILS = ((1.0, 1.0), (3.0, 1.6), (16.0, 1.85))
# A Gaussian describes outliers only if it is at least so many times as wide as the data.
_MIN_OUTLIER_SPREAD = 2.0


def outlier_gains(family: Noisy, sample: Sample, params: Array) -> Array:
    """Return by how much a non-uniform shape of noise would raise each run's log evidence.

    ``params`` is a stack, and the result has the shape (n_runs,). It is at least 0, and is 0
    for a run with at most two rows of noise. The shapes are a Student distribution and a
    Gaussian. They lie about the centre of the data and are wider than the data, so they cannot
    replace a cluster. They pay for their own parameters, and not for the uniform's bounds.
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
    return np.maximum(gains - family.log_occam_factor_of_bounds(sample, params), 0.0)


def _student_log_evidence(rows: Array, weights: Array) -> float:
    """Return the best log-likelihood of a few Student distributions, less BIC's penalty.

    The distributions are centred at 0, with a scale of at least 1 for each feature. ``rows`` is
    standardised and transposed, of shape (n_features, n_rows), and ``weights`` has the shape
    (n_rows,).
    """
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
    """Return the log marginal likelihood of one wide Gaussian that is centred at 0.

    Such a Gaussian suits outliers that lie in a few directions. The result is -inf for one
    feature, or if the rows spread less than ``_MIN_OUTLIER_SPREAD``. ``rows`` is standardised
    and transposed, of shape (n_features, n_rows), and ``weights`` has the shape (n_rows,).
    """
    scatter, total = rows * weights @ rows.T + np.eye(len(rows)), weights.sum()
    if len(rows) == 1 or scatter.diagonal().mean() < _MIN_OUTLIER_SPREAD**2 * total:
        return -np.inf
    return float(fit_correlations(scatter[None], np.array([total])).log_marginal[0])


def _student_log_peak_ratio(dof: float, n_features: int) -> float:
    """Return log(Student density / Gaussian density) at the centre, for equal scales."""
    return (
        math.lgamma((dof + n_features) / 2)
        - math.lgamma(dof / 2)
        - n_features / 2 * math.log(dof / 2)
    )
