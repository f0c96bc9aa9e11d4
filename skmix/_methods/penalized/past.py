"""The rows that a fit has seen, as far as its attributes remember them.

Each component's count, mean and scatter follow from the fit, once the penalty is taken back out
of its covariance. Made-up rows with just those moments then stand in for the past.
Those of a point mass have its value.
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

# The stand-ins of one component, and how many more it has for each feature of a whole matrix.
_ROWS_PER_COMPONENT, _EXTRA_ROWS_PER_FEATURE = 512, 4
# The stand-ins of a single row have this share of its component's covariance, or else their
# rounding errors would pass for a column's spread.
_MIN_VARIANCE_RATIO = 1e-6


class Past(NamedTuple):
    """In the data's units."""

    counts: Array
    means: Array
    empirical: Array  # the scatters over the counts, shaped like covariances
    synthetic: Rows

    def reweighted(self, factor: float) -> "Past":
        """Return the same past with every row counted ``factor`` times as often."""
        synthetic = Rows(self.synthetic.X, factor * self.synthetic.weights)
        return self._replace(counts=factor * self.counts, synthetic=synthetic)


def reconstruct_past(fit: Fit, rng: np.random.Generator) -> Past:
    """That of a fit which has a record of its training."""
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
    """Mirrored rows of shuffled normal quantiles, whose covariance is exactly 1."""
    n_components, n_rows, n_features = shape
    quantiles = ndtri((np.arange(n_rows // 2) + 0.5) / n_rows)
    z = rng.permuted(np.tile(quantiles[:, None], (n_components, 1, n_features)), axis=1)
    z *= rng.choice([-1.0, 1.0], z.shape)
    z = z / np.linalg.norm(quantiles) if diagonal else np.linalg.qr(z)[0]
    return np.hstack([z, -z]) * np.sqrt(n_rows / 2)


def _unpenalized_covariances(
    fit: Fit, family: Gaussian, counts: Array, covariances: Array
) -> Array:
    """The spreads from which the M-step would give these covariances."""
    strength, scale = 2 * fit.values["penalty"], np.atleast_2d(fit.values["penalty_scale"])
    scale = diagonals(scale)[..., None, :] if family.diagonal else scale
    # An early stored model did not keep the sizes.
    sizes = np.nan_to_num(fit.values["penalty_sizes"], nan=1.0)[:, None, None]
    excess = strength * (covariances - sizes * scale)
    if family.tied:
        return covariances + excess.sum(axis=0) / counts.sum()
    return covariances + excess / np.maximum(counts, 1.0)[:, None, None]


def _covariance_roots(empirical: Array, covariances: Array) -> Array:
    """R with R'R equal to each spread, which is raised where it is next to nothing."""
    if is_diagonal(empirical):
        return np.sqrt(np.maximum(empirical, _MIN_VARIANCE_RATIO * covariances))
    lowers = np.linalg.cholesky(covariances)
    inverses = np.linalg.inv(lowers)
    ratios, axes = np.linalg.eigh(inverses @ empirical @ transposed(inverses))
    return np.sqrt(np.maximum(ratios, _MIN_VARIANCE_RATIO))[..., None] * transposed(
        lowers @ axes
    )


def _projection_onto_relations(covariance: Array, dependent: list[int]) -> Array:
    """The matrix that takes off the slight spread that a fit gives to dependent columns."""
    upper = np.linalg.cholesky(covariance).T
    is_dependent = np.isin(np.arange(len(upper)), dependent)
    return np.eye(is_dependent.size) - solve_triangular(
        upper, upper * is_dependent[:, None]
    )
