"""Linear algebra on stacks of covariances, through NumPy and LAPACK.

A covariance has the shape (n_features, n_features), or (1, n_features) if it is diagonal.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg.lapack import dpotrf, dpstrf, dtrtri

from ..._typing import Array

# A covariance is kept this far from singular, relative to its own diagonal.
MIN_RELATIVE_VARIANCE = 1e-12
# Up to this size, one call for a whole stack beats a cheaper routine called per matrix.
_MAX_SIZE_FOR_STACKING = 10
_MAX_SIZE_FOR_ONE_CALL = 100  # beyond this, a copy of a whole stack costs more than that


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
    stack_shape, n_features = covariances.shape[:-2], covariances.shape[-1]
    matrices = np.zeros((*stack_shape, n_features * n_features))
    matrices[..., :: n_features + 1] = covariances[..., 0, :]
    return matrices.reshape((*stack_shape, n_features, n_features))


def uncorrelated_covariances(variances: Array, covariances: Array) -> Array:
    """Covariances that have these variances and no correlation."""
    diagonal = variances[..., None, :]
    return diagonal if is_diagonal(covariances) else as_matrices(diagonal)


def add_to_variances(covariances: Array, amounts: Array) -> Array:
    """Add to the diagonals in place, and return the covariances."""
    features = np.arange(covariances.shape[-1])
    covariances[..., 0 if is_diagonal(covariances) else features, features] += amounts
    return covariances


def outer(first: Array, second: Array, diagonal: bool) -> Array:
    """The outer products of two stacks of vectors, or their diagonals."""
    return (first[..., None, :] if diagonal else first[..., None]) * second[..., None, :]


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def precision_factors(covariances: Array) -> Array:
    """The upper triangles U for which U U' is the inverse; NaN where there is none."""
    if is_diagonal(covariances):
        return 1 / np.sqrt(covariances)
    n_features = covariances.shape[-1]
    if n_features <= _MAX_SIZE_FOR_STACKING:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.inv(transposed(np.linalg.cholesky(covariances)))
    factors = np.empty(covariances.shape)
    for covariance, factor in zip(
        covariances.reshape(-1, n_features, n_features),
        factors.reshape(-1, n_features, n_features),
    ):
        upper, failed = dpotrf(covariance.T)
        factor[:] = np.nan if failed else _invert_upper_triangle(upper)
    return factors


def _invert_upper_triangle(upper: Array) -> Array:
    """By halves, since a matrix product is several times as fast as LAPACK's inverse."""
    if len(upper) <= _MAX_SIZE_FOR_ONE_CALL:
        return dtrtri(upper)[0]
    top, bottom = slice(len(upper) // 2), slice(len(upper) // 2, None)
    upper[top, top], upper[bottom, bottom] = (
        _invert_upper_triangle(upper[top, top]),
        _invert_upper_triangle(upper[bottom, bottom]),
    )
    upper[top, bottom] = -upper[top, top] @ upper[top, bottom] @ upper[bottom, bottom]
    return upper


def precisions_from(factors: Array) -> Array:
    """The inverse covariances, from their ``precision_factors``."""
    return factors**2 if is_diagonal(factors) else factors @ transposed(factors)


def log_determinants(factors: Array) -> Array:
    """Those of the covariances, from their ``precision_factors``."""
    return -2 * np.log(diagonals(factors)).sum(axis=-1)


def gaussian_cost(factors: Array, precisions: Array, scatter: Array) -> Array:
    """log det(covariance) + trace(scatter / covariance), for each of a stack."""
    return log_determinants(factors) + traces(precisions, scatter)


def whitened(factors: Array, rows: Array) -> Array:
    """Rows in units of the covariance that has these ``precision_factors``."""
    return rows * factors if is_diagonal(factors) else rows @ factors


def squared_mahalanobis(factors: Array, moves: Array) -> Array:
    """The squared Mahalanobis length of each move, given the ``precision_factors``."""
    z = whitened(factors, moves[..., None, :])
    return (z * z).sum(axis=(-2, -1))


def traces(first: Array, second: Array) -> Array:
    """Those of the products of symmetric matrices."""
    return np.einsum("...fg,...fg->...", first, second)


def all_exceed(matrices: Array, variances: Array) -> bool:
    """Whether all stay positive definite with these variances taken off their diagonals."""
    n_features = matrices.shape[-1]
    if n_features > _MAX_SIZE_FOR_ONE_CALL:
        amounts = np.broadcast_to(variances, matrices.shape[:-1]).reshape(-1, n_features)
        for matrix, amount in zip(matrices.reshape(-1, n_features, n_features), amounts):
            reduced = add_to_variances(matrix.copy(), -amount)
            _, failed = dpotrf(reduced.T, clean=False, overwrite_a=True)
            if failed:
                return False
        return True
    try:
        np.linalg.cholesky(matrices - as_matrices(variances[..., None, :]))
    except np.linalg.LinAlgError:
        return False
    return True


def low_rank_root(matrix: Array) -> Array:
    """As few columns as add up to a positive semi-definite matrix, by their outer products."""
    upper, order, rank, _ = dpstrf(matrix.T, tol=1e-9 * matrix.diagonal().max())
    return np.triu(upper[:rank]).T[np.argsort(order)]


def effective_floors(floor: Array, covariances: Array) -> Array:
    """``floor``, raised where that is needed to keep a covariance from being singular."""
    return np.maximum(floor, MIN_RELATIVE_VARIANCE * diagonals(covariances))


def least_ratios(first: Array, second: Array) -> Array:
    """The least ratio of standard deviations, ``first`` over ``second``, in any direction."""
    if is_diagonal(first):
        return np.sqrt((first / second).min(axis=(-2, -1)))
    stretch = transposed(precision_factors(first)) @ np.linalg.cholesky(second)
    return 1 / np.linalg.svd(stretch, compute_uv=False)[..., 0]
