"""Linear algebra on the small symmetric matrices inside kernels."""

import math

import numpy as np

from .._engine.compiler import Array, helper


@helper
def cholesky(matrix: Array, lower: Array) -> bool:
    """Write the Cholesky factor into ``lower``; False if there is none."""
    for i in range(matrix.shape[0]):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j], lower[j, i] = value / lower[j, j], 0.0
            elif 0 < value < np.inf:
                lower[i, i] = math.sqrt(value)
            else:
                return False
    return True


@helper
def whitener(covariance: Array, out: Array) -> float:
    """Write the inverse Cholesky factor into ``out``; return log det, or NaN if singular."""
    if not cholesky(covariance, out):
        return np.nan
    log_det = 0.0
    for i in range(out.shape[0]):
        pivot = out[i, i]
        log_det += 2 * math.log(pivot)
        for j in range(i):
            value = 0.0
            for k in range(j, i):
                value += out[i, k] * out[k, j]
            out[i, j] = -value / pivot
        out[i, i] = 1 / pivot
    return log_det


@helper
def times_transposed(left: Array, right: Array) -> Array:
    """``left @ right.T`` for square matrices, with no call to a threaded library."""
    size = left.shape[0]
    product, turned = np.zeros((size, size)), np.empty((size, size))
    for i in range(size):
        for j in range(size):
            turned[i, j] = right[j, i]
    for i in range(size):  # in this order the inner loop vectorises
        for k in range(size):
            factor = left[i, k]
            for j in range(size):
                product[i, j] += factor * turned[k, j]
    return product


@helper
def transpose(matrix: Array) -> None:
    """Transpose a square matrix in place."""
    for i in range(matrix.shape[0]):
        for j in range(i):
            matrix[i, j], matrix[j, i] = matrix[j, i], matrix[i, j]


@helper
def inverse(covariance: Array) -> Array:
    """The inverse of a positive definite matrix."""
    factor = np.empty(covariance.shape)
    whitener(covariance, factor)
    transpose(factor)
    return times_transposed(factor, factor)


@helper
def gaussian_cost(covariance: Array, scatter: Array) -> float:
    """log det(covariance) + trace(scatter / covariance)."""
    size = covariance.shape[0]
    factor = np.empty((size, size))
    cost = whitener(covariance, factor)
    half = times_transposed(factor, scatter)
    for i in range(size):
        for j in range(i + 1):
            cost += factor[i, j] * half[i, j]
    return cost


@helper
def raise_to_floor(covariance: Array, floor: Array) -> None:
    """Replace a covariance by the likeliest one that exceeds ``diag(floor)``."""
    size = floor.size
    relative, lower = np.empty((size, size)), np.empty((size, size))
    finite = True
    for i in range(size):
        for j in range(size):
            relative[i, j] = covariance[i, j] / math.sqrt(floor[i]) / math.sqrt(floor[j])
            finite &= math.isfinite(relative[i, j])
        relative[i, i] -= 1
    if not finite or cholesky(relative, lower):
        return
    excess, axes = np.linalg.eigh(relative)
    for k in range(size):
        if excess[k] < 0:
            for i in range(size):
                along = -excess[k] * axes[i, k] * math.sqrt(floor[i])
                for j in range(size):
                    covariance[i, j] += along * axes[j, k] * math.sqrt(floor[j])
