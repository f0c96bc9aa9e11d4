"""The Gaussian halves of the pass as matrix products, for wide data and small predictions."""

import numpy as np

from ..._typing import Array
from .matrices import is_diagonal

# So many lines of a triangular factor are multiplied at once, skipping the zeros beside them.
_PANEL = 48
# So many rows are taken at once, which keeps their deviations in the cache.
_TILE = 512
# A row that counts for less than this beside a component's heaviest is lost in rounding.
_NEGLIGIBLE = 1e-30


def squared_distances(columns: Array, means: Array, uppers: Array) -> Array:
    """Of shape (n_runs, n_components, n_rows), given the ``precision_factors``."""
    (d, n_rows), diagonal = columns.shape, is_diagonal(uppers)
    distances = np.empty((*means.shape[:2], n_rows))
    size = n_rows if diagonal else _TILE
    for first in range(0, n_rows, size):
        tile = np.ascontiguousarray(columns[:, first : first + size])
        deviations, z = np.empty((2, *tile.shape))
        for each in np.ndindex(means.shape[:2]):
            whitening = uppers[each].T
            np.subtract(tile, means[each][:, None], out=deviations)
            if diagonal:
                np.multiply(whitening, deviations, out=z)
            else:
                for top in range(0, d, _PANEL):
                    end = top + _PANEL
                    np.matmul(whitening[top:end, :end], deviations[:end], out=z[top:end])
            np.einsum("fi,fi->i", z, z, out=distances[each][first : first + size])
    # Infinite terms of opposite signs leave NaN where the distance is infinite.
    return np.fmin(distances, np.inf)


def moments(
    columns: Array, means: Array, members: Array, diagonal: bool
) -> tuple[Array, Array]:
    """Each component's first and second moments about its mean."""
    rows, d = np.ascontiguousarray(columns.T), len(columns)
    sums, squares = (
        np.empty(means.shape),
        np.empty((*means.shape[:2], 1 if diagonal else d, d)),
    )
    for each in np.ndindex(means.shape[:2]):
        # With many features, a row belongs to few components.
        own = np.flatnonzero(members[each] > _NEGLIGIBLE * members[each].max())
        roots, z = np.sqrt(members[each][own]), rows[own]
        z -= means[each]
        z *= roots[:, None]
        sums[each], squares[each] = roots @ z, (z * z).sum(axis=0) if diagonal else z.T @ z
    return sums, squares
