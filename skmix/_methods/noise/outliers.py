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

_LEAST_RESPONSIBILITY = 1e-4
# The degrees of freedom that are tried, and the scale over the rows' geometric mean distance
# that goes with each.
_OUTLIER_TAILS = ((1.0, 1.0), (3.0, 1.6), (16.0, 1.85))
_WIDER = 2.0  # than the data, which a Gaussian must be to describe outliers


def outlier_gains(family: Noisy, sample: Sample, params: Array) -> Array:
    """For each run, by how much another shape of its noise would raise the log evidence.

    The shapes lie about the centre of the data and are wider than those, so they cannot stand
    in for a cluster. They pay for their own parameters, and not for the box's ends.
    """
    k, gains = family.n_components, np.full(len(params), -np.inf)
    counts = sample.counts / sample.rows_per_draw
    for run, own_params in enumerate(params):
        out = posterior(family, own_params, sample.columns, family.n_parts)
        responsibilities = out[1 + k :, : sample.n_rows].sum(axis=0)
        own = np.flatnonzero(responsibilities > _LEAST_RESPONSIBILITY)
        weights, rows = responsibilities[own] * counts[own], sample.rows_transposed[:, own]
        if (n_noise := weights.sum()) > 2:
            boxed = weights @ (
                out[0, own] + np.log(responsibilities[own] * counts.sum() / n_noise)
            )
            gains[run] = max(_scattered(rows, weights), _clumped(rows, weights)) - boxed
    return np.maximum(gains - family.for_ends(sample, params), 0.0)


def _scattered(rows: Array, weights: Array) -> float:
    """The log-likelihood of a Student distribution with a scale for each feature."""
    d, total, values = len(rows), weights.sum(), []
    typical = np.exp(np.log(np.abs(rows) + 0.05) @ weights / total)
    for dof, factor in _OUTLIER_TAILS:
        scales = np.maximum(factor * typical, 1.0)
        peak = _height(dof, d) - np.log(np.sqrt(2 * np.pi) * scales).sum()
        decays = (dof + d) / 2 * np.log1p(scales**-2 @ rows**2 / dof)
        values.append(total * peak - weights @ decays)
    return float(max(values) - d / 2 * np.log(total))


def _clumped(rows: Array, weights: Array) -> float:
    """The marginal likelihood of one Gaussian, for outliers that lie in a few directions."""
    scatter, total = rows * weights @ rows.T + np.eye(len(rows)), weights.sum()
    if len(rows) == 1 or scatter.diagonal().mean() < _WIDER**2 * total:
        return -np.inf
    return float(fit_correlations(scatter[None], np.array([total])).log_marginal[0])


def _height(dofs: float, d: int) -> float:
    """The log of a Student density at its centre, over that of the Gaussian with its scale."""
    return math.lgamma((dofs + d) / 2) - math.lgamma(dofs / 2) - d / 2 * math.log(dofs / 2)
