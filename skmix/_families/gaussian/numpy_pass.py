"""The Gaussian halves of the pass in NumPy, so that a small prediction compiles nothing.

``Gaussian.log_joint`` and ``Gaussian.moments`` call them. ``kernels`` has the compiled
versions.
"""

import numpy as np

from ..._typing import Array
from .matrices import is_diagonal


def squared_distances(columns: Array, means: Array, precisions_chol: Array) -> Array:
    """Return each row's squared Mahalanobis distance from each component of each run.

    Parameters
    ----------
    columns : array of shape (n_features, n_rows)
        The rows, transposed.
    means : array of shape (n_runs, n_components, n_features)
    precisions_chol : array of shape (n_runs, n_components, 1 or n_features, n_features)
        The Cholesky factors of the precisions.

    Returns
    -------
    distances : array of shape (n_runs, n_components, n_rows)
    """
    distances = np.empty((*means.shape[:2], columns.shape[1]))
    for index in np.ndindex(means.shape[:2]):
        deviations, whitening = columns - means[index][:, None], precisions_chol[index].T
        z = (
            whitening * deviations
            if is_diagonal(precisions_chol)
            else whitening @ deviations
        )
        distances[index] = np.einsum("fi,fi->i", z, z)
    # Infinite terms of opposite signs leave NaN where the distance is infinite.
    return np.fmin(distances, np.inf)


def moments(
    columns: Array, means: Array, responsibilities: Array, diagonal: bool
) -> tuple[Array, Array]:
    """Return each component's weighted sums of deviations from its mean, and of their products.

    Parameters
    ----------
    columns : array of shape (n_features, n_rows)
        The rows, transposed.
    means : array of shape (n_runs, n_components, n_features)
    responsibilities : array of shape (n_runs, n_components, n_rows)

    Returns
    -------
    sums : array of shape (n_runs, n_components, n_features)
    squares : array of shape (n_runs, n_components, 1 if diagonal else n_features, n_features)
    """
    n_features = len(columns)
    sums = np.empty(means.shape)
    squares = np.empty((*means.shape[:2], 1 if diagonal else n_features, n_features))
    for index in np.ndindex(means.shape[:2]):
        sqrt_resp = np.sqrt(responsibilities[index])
        z = (columns - means[index][:, None]) * sqrt_resp
        sums[index], squares[index] = (
            z @ sqrt_resp,
            (z * z).sum(axis=1) if diagonal else z @ z.T,
        )
    return sums, squares
