"""Reconstruct the rows that a fit has seen from its attributes, for ``partial_fit``.

Each component's count, mean and scatter follow from the fit, once the penalty is taken back out
of its covariance. Synthetic rows with exactly those moments then replace the earlier rows in
``stream``. A point mass gets its share of the synthetic rows, at its value.
"""

from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from ..._data.rows import Rows
from ..._families.gaussian.family import Gaussian
from ..._families.gaussian.matrices import diagonals, is_diagonal, transposed
from ..._typing import Array
from ..fit import Fit

# The synthetic rows of one component, and how many more per feature if it has correlations.
_ROWS_PER_COMPONENT, _EXTRA_ROWS_PER_FEATURE = 512, 4
# Synthetic rows have at least this share of their component's covariance, even if they replace
# a single row. Otherwise their rounding errors would pass for a column's spread.
_MIN_VARIANCE_RATIO = 1e-6


class Past(NamedTuple):
    """The moments of the rows that a fit has seen, and synthetic rows; in the data's units."""

    counts: Array  # shape (n_components,)
    means: Array  # shape (n_components, n_features)
    empirical: Array  # each component's scatter over its count, shaped like the covariances
    synthetic: Rows  # component by component, with weights that add up to ``counts``

    def reweighted(self, factor: float) -> "Past":
        """Return a copy in which every earlier row counts ``factor`` times as often."""
        synthetic = Rows(self.synthetic.X, factor * self.synthetic.weights)
        return self._replace(counts=factor * self.counts, synthetic=synthetic)


def reconstruct_past(fit: Fit, rng: np.random.Generator) -> Past:
    """Return the moments of the training rows of ``fit``, and synthetic rows that have them.

    ``fit`` must have a record of its training.
    """
    assert fit.training is not None
    family = cast(Gaussian, fit.family)
    weights, means, covariances = family.split(fit.params)
    counts = weights * fit.training.total
    roots = _covariance_roots(
        _unpenalized_covariances(fit, family, counts, covariances), covariances
    )
    if dependent := fit.values.get("dependent"):
        roots = roots @ _projection_onto_relations(covariances[weights.argmax()], dependent)
    if fit.constants is not None:  # a constant column stays so
        roots[..., fit.constants.columns] = 0.0
    n_components, n_features = means.shape
    n_rows = _ROWS_PER_COMPONENT + (
        0 if is_diagonal(roots) else _EXTRA_ROWS_PER_FEATURE * n_features
    )
    z = _standard_normal_rows((n_components, n_rows, n_features), family.diagonal, rng)
    X = means[:, None] + (z * roots if family.diagonal else z @ roots)
    for j, f, value, share in () if fit.point_masses is None else fit.point_masses:
        column = X[int(j), :, int(f)]
        column[np.argsort(np.abs(column - value))[: round(share * n_rows)]] = value
    empirical = roots**2 if family.diagonal else transposed(roots) @ roots
    return Past(
        counts,
        means,
        empirical,
        Rows(X.reshape(-1, n_features), np.repeat(counts / n_rows, n_rows)),
    )


def _standard_normal_rows(
    shape: tuple[int, int, int], diagonal: bool, rng: np.random.Generator
) -> Array:
    """Return rows that resemble standard normal draws, with exact means 0 and variances 1.

    ``shape``, which the result has, is (n_components, n_rows, n_features). Each component's
    rows are shuffled normal quantiles and their negatives. Unless ``diagonal``, their
    correlations are exactly 0 too.
    """
    n_components, n_rows, n_features = shape
    quantiles = ndtri((np.arange(n_rows // 2) + 0.5) / n_rows)
    z = rng.permuted(np.tile(quantiles[:, None], (n_components, 1, n_features)), axis=1)
    z *= rng.choice([-1.0, 1.0], z.shape)
    z = z / np.linalg.norm(quantiles) if diagonal else np.linalg.qr(z)[0]
    return np.hstack([z, -z]) * np.sqrt(n_rows / 2)


def _unpenalized_covariances(
    fit: Fit, family: Gaussian, counts: Array, covariances: Array
) -> Array:
    """Return each component's scatter over its count, by undoing the penalised M-step.

    That M-step gives C = (W + 2a S) / (n + 2a) for a scatter W, a count n, and the penalty's
    strength a and scale S. So W / n = C + 2a (C - S) / n; tied covariances pool this over the
    components. ``counts`` has shape (n_components,). The result is shaped like ``covariances``,
    in the data's units, and need not be positive definite.
    """
    strength, scale = 2 * fit.values["penalty"], np.atleast_2d(fit.values["penalty_scale"])
    scale = diagonals(scale)[..., None, :] if family.diagonal else scale
    # An early stored model did not keep the sizes.
    sizes = np.nan_to_num(fit.values["penalty_sizes"], nan=1.0)[:, None, None]
    excess = strength * (covariances - sizes * scale)
    if family.tied:
        return covariances + excess.sum(axis=0) / counts.sum()
    return covariances + excess / np.maximum(counts, 1.0)[:, None, None]


def _covariance_roots(empirical: Array, covariances: Array) -> Array:
    """Return a root R of each matrix in ``empirical``, so that R'R is that matrix.

    Each matrix is first raised to at least ``_MIN_VARIANCE_RATIO`` times its counterpart in
    ``covariances``, in every direction. All arrays have shape (n_components, n_features,
    n_features), or (n_components, 1, n_features) for variances, whose roots are standard
    deviations.
    """
    if is_diagonal(empirical):
        return np.sqrt(np.maximum(empirical, _MIN_VARIANCE_RATIO * covariances))
    lowers = np.linalg.cholesky(covariances)
    inverses = np.linalg.inv(lowers)
    ratios, axes = np.linalg.eigh(inverses @ empirical @ transposed(inverses))
    return np.sqrt(np.maximum(ratios, _MIN_VARIANCE_RATIO))[..., None] * transposed(
        lowers @ axes
    )


def _projection_onto_relations(covariance: Array, dependent: list[int]) -> Array:
    """Return the matrix that projects centred rows onto the columns' exact linear relations.

    A fit gives each ``dependent`` column a slight variance about its regression on the earlier
    columns. Multiplying rows by the result, on the right, removes that residual. ``covariance``
    and the result have shape (n_features, n_features).
    """
    upper = np.linalg.cholesky(covariance).T
    is_dependent = np.isin(np.arange(len(upper)), dependent)
    return np.eye(is_dependent.size) - solve_triangular(
        upper, upper * is_dependent[:, None]
    )
