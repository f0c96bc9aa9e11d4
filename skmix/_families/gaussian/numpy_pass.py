"""The Gaussian halves of the pass in NumPy, so that a small prediction compiles nothing."""

import numpy as np

from ..._typing import Array
from .matrices import is_diagonal


def squared_distances(columns: Array, means: Array, uppers: Array) -> Array:
    """Of shape (n_runs, n_components, n_rows), given the ``precision_factors``."""
    distances = np.empty((*means.shape[:2], columns.shape[1]))
    for each in np.ndindex(means.shape[:2]):
        deviations, whitening = columns - means[each][:, None], uppers[each].T
        z = whitening * deviations if is_diagonal(uppers) else whitening @ deviations
        distances[each] = np.einsum("fi,fi->i", z, z)
    # Infinite terms of opposite signs leave NaN where the distance is infinite.
    return np.fmin(distances, np.inf)


def moments(
    columns: Array, means: Array, responsibilities: Array, diagonal: bool
) -> tuple[Array, Array]:
    """Each component's first and second moments about its mean."""
    d = len(columns)
    sums = np.empty(means.shape)
    squares = np.empty((*means.shape[:2], 1 if diagonal else d, d))
    for each in np.ndindex(means.shape[:2]):
        roots = np.sqrt(responsibilities[each])
        z = (columns - means[each][:, None]) * roots
        sums[each], squares[each] = z @ roots, (z * z).sum(axis=1) if diagonal else z @ z.T
    return sums, squares
