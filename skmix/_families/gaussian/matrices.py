"""Linear algebra on stacks of covariances, through NumPy and LAPACK.

The M-step, the evidence and the checks of a maximum all use these functions.

A covariance has the shape (n_features, n_features), or (1, n_features) if it is diagonal. Any
axes before those, such as runs and components, are kept in the results. ``factors`` are the
results of ``precision_factors``, and are shaped like the covariances.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg.lapack import dpotrf, dpstrf, dtrtri

from ..._typing import Array

# A covariance is kept this far from singular, relative to its own diagonal.
MIN_RELATIVE_VARIANCE = 1e-12
# Up to this size, one call for a whole stack beats a cheaper routine called per matrix.
_MAX_SIZE_FOR_STACKING = 10
# Beyond this size, a triangle is inverted by halves. A stack is also tested one matrix at a
# time, since a copy of the whole stack then costs more than a call for each matrix.
_MAX_SIZE_FOR_ONE_CALL = 100


def is_diagonal(covariances: Array) -> bool:
    """Return whether each covariance is stored as one row of variances, as for one feature."""
    return covariances.shape[-2] == 1


def diagonals(covariances: Array) -> Array:
    """Return a view of the covariances' variances, of shape (..., n_features)."""
    if is_diagonal(covariances):
        return covariances[..., 0, :]
    return covariances.diagonal(0, -2, -1)


def as_matrices(covariances: Array) -> Array:
    """Return the covariances as full matrices, of shape (..., n_features, n_features).

    Covariances that are full matrices already are returned without a copy.
    """
    if not is_diagonal(covariances):
        return covariances
    stack_shape, n_features = covariances.shape[:-2], covariances.shape[-1]
    matrices = np.zeros((*stack_shape, n_features * n_features))
    matrices[..., :: n_features + 1] = covariances[..., 0, :]
    return matrices.reshape((*stack_shape, n_features, n_features))


def uncorrelated_covariances(variances: Array, covariances: Array) -> Array:
    """Return covariances that have these ``variances`` (..., n_features) and no correlation.

    They are stored as rows or as full matrices, whichever ``covariances`` is.
    """
    diagonal = variances[..., None, :]
    return diagonal if is_diagonal(covariances) else as_matrices(diagonal)


def add_to_variances(covariances: Array, amounts: Array) -> Array:
    """Add ``amounts`` (..., n_features) to the diagonals in place; return the covariances."""
    features = np.arange(covariances.shape[-1])
    covariances[..., 0 if is_diagonal(covariances) else features, features] += amounts
    return covariances


def outer(first: Array, second: Array, diagonal: bool) -> Array:
    """Return the outer products of two stacks of vectors, each of shape (..., n_features).

    If ``diagonal``, only the products' diagonals are returned, of shape (..., 1, n_features).
    """
    return (first[..., None, :] if diagonal else first[..., None]) * second[..., None, :]


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def precision_factors(covariances: Array) -> Array:
    """Return the upper triangles U for which ``U @ U.T`` is the inverse of each covariance.

    These are scikit-learn's ``precisions_cholesky_``, and are shaped like the covariances. For
    diagonal covariances they are one over the standard deviations. A full matrix that is not
    positive definite gives NaN.
    """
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
    """Return the inverse of an upper triangular matrix, which may be overwritten.

    A large one is inverted by halves, since a matrix product is several times as fast as
    LAPACK's inverse.
    """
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
    """Return the precision matrices, or inverse covariances, from their Cholesky factors."""
    return factors**2 if is_diagonal(factors) else factors @ transposed(factors)


def log_determinants(factors: Array) -> Array:
    """Return the covariances' log-determinants, from their precisions' Cholesky factors."""
    return -2 * np.log(diagonals(factors)).sum(axis=-1)


def gaussian_cost(factors: Array, precisions: Array, scatter: Array) -> Array:
    """Return ``log det C + trace(inv(C) @ scatter)`` for each covariance C of a stack.

    ``precisions`` are the covariances' inverses, and ``factors`` the Cholesky factors of those.
    """
    return log_determinants(factors) + traces(precisions, scatter)


def whitened(factors: Array, rows: Array) -> Array:
    """Return ``rows`` (..., n_rows, n_features) times a precision's Cholesky ``factors``.

    Rows that had the matching covariance have the identity as their covariance afterwards.
    """
    return rows * factors if is_diagonal(factors) else rows @ factors


def squared_mahalanobis(factors: Array, moves: Array) -> Array:
    """Return the squared Mahalanobis length of each vector in ``moves`` (..., n_features).

    Each is measured under the precision that has the matching Cholesky factor in ``factors``.
    """
    z = whitened(factors, moves[..., None, :])
    return (z * z).sum(axis=(-2, -1))


def traces(first: Array, second: Array) -> Array:
    """Return ``trace(first @ second)`` for each pair of symmetric or diagonal matrices."""
    return np.einsum("...fg,...fg->...", first, second)


def all_exceed(matrices: Array, variances: Array) -> bool:
    """Return whether ``matrix - diag(variances)`` is positive definite for every matrix.

    ``matrices`` are full, and ``variances`` broadcasts to their diagonals, (..., n_features).
    """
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
    """Return R of shape (n_features, rank) for which ``R @ R.T`` is the given matrix.

    The matrix is positive semi-definite. R is its pivoted Cholesky factor, without the pivots
    that are below 1e-9 of the largest diagonal entry.
    """
    upper, order, rank, _ = dpstrf(matrix.T, tol=1e-9 * matrix.diagonal().max())
    return np.triu(upper[:rank]).T[np.argsort(order)]


def effective_floors(floor: Array, covariances: Array) -> Array:
    """Return each covariance's floor on its variances, of shape (..., n_features).

    The result is ``floor``, raised to ``MIN_RELATIVE_VARIANCE`` times the covariance's diagonal
    where that is higher, so that the covariance cannot become singular.
    """
    return np.maximum(floor, MIN_RELATIVE_VARIANCE * diagonals(covariances))


def min_spread_ratios(first: Array, second: Array) -> Array:
    """Return the least ratio of standard deviations, ``first`` over ``second``.

    Both are covariances or stacks of them, which broadcast, and the least is taken over all
    directions. There is one ratio for each pair.
    """
    if is_diagonal(first):
        return np.sqrt((first / second).min(axis=(-2, -1)))
    stretch = transposed(precision_factors(first)) @ np.linalg.cholesky(second)
    return 1 / np.linalg.svd(stretch, compute_uv=False)[..., 0]
