"""The Gaussian halves of the pass in NumPy, so that a small prediction compiles nothing."""

import numpy as np

from ..._typing import Array
from .matrices import is_diagonal


def squared_distances(columns: Array, means: Array, precisions_chol: Array) -> Array:
    """Of shape (n_runs, n_components, n_rows), given the ``precision_factors``."""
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
    """Each component's first and second moments about its mean."""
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
