"""Linear algebra on stacks of covariances, through NumPy and LAPACK.

A covariance has the shape (n_features, n_features), or (1, n_features) if it is diagonal.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ..._typing import Array

# A covariance is kept this far from singular, relative to its own diagonal.
CONDITION = 1e-12
# Up to this size, one call for a whole stack beats a cheaper routine called per matrix.
_SMALL = 10


def is_diagonal(covariances: Array) -> bool:
    return covariances.shape[-2] == 1


def diagonals(covariances: Array) -> Array:
    """The variances."""
    if is_diagonal(covariances):
        return covariances[..., 0, :]
    return covariances.diagonal(0, -2, -1)


def as_matrices(covariances: Array) -> Array:
    """Diagonal covariances as whole matrices, and any others as they are."""
    if not is_diagonal(covariances):
        return covariances
    stack, d = covariances.shape[:-2], covariances.shape[-1]
    matrices = np.zeros((*stack, d * d))
    matrices[..., :: d + 1] = covariances[..., 0, :]
    return matrices.reshape((*stack, d, d))


def shaped_like(variances: Array, covariances: Array) -> Array:
    """Covariances that have these variances and no correlation."""
    lines = variances[..., None, :]
    return lines if is_diagonal(covariances) else as_matrices(lines)


def outer(first: Array, second: Array, diagonal: bool) -> Array:
    """The outer products of two stacks of vectors, or their diagonals."""
    return (first[..., None, :] if diagonal else first[..., None]) * second[..., None, :]


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def precision_factors(covariances: Array) -> Array:
    """The upper triangles U for which U U' is the inverse; NaN where there is none."""
    if is_diagonal(covariances):
        return 1 / np.sqrt(covariances)
    d = covariances.shape[-1]
    if d <= _SMALL:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.inv(transposed(np.linalg.cholesky(covariances)))
    factors = np.full(covariances.shape, np.nan)
    for covariance, factor in zip(covariances.reshape(-1, d, d), factors.reshape(-1, d, d)):
        upper, failed = dpotrf(covariance.T)
        if not failed:
            factor[:] = dtrtri(upper, overwrite_c=True)[0]
    return factors


def precisions_from(factors: Array) -> Array:
    """The inverse covariances, from their ``precision_factors``."""
    return factors**2 if is_diagonal(factors) else factors @ transposed(factors)


def log_determinants(factors: Array) -> Array:
    """Those of the covariances, from their ``precision_factors``."""
    return -2 * np.log(diagonals(factors)).sum(axis=-1)


def gaussian_cost(factors: Array, precisions: Array, scatter: Array) -> Array:
    """log det(covariance) + trace(scatter / covariance), for each of a stack."""
    return log_determinants(factors) + (precisions * scatter).sum(axis=(-2, -1))


def all_positive_definite(matrices: Array) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True


def least_variances(floor: Array, covariances: Array) -> Array:
    """``floor``, raised where that is needed to keep a covariance from being singular."""
    return np.maximum(floor, CONDITION * diagonals(covariances))


def least_ratios(first: Array, second: Array) -> Array:
    """The least ratio of standard deviations, ``first`` over ``second``, in any direction."""
    if is_diagonal(first):
        return np.sqrt((first / second).min(axis=(-2, -1)))
    stretch = transposed(precision_factors(first)) @ np.linalg.cholesky(second)
    return 1 / np.linalg.svd(stretch, compute_uv=False)[..., 0]
