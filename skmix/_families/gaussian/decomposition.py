"""The M-step for covariances that share a volume, a shape or an orientation, but not all.

``Structure.impose`` calls ``fit_decomposition`` for the structures whose M-step is not a plain
average. It minimises ``sum_j n_j [log det C_j + trace(inv(C_j) @ S_j)]``, where the S_j are the
unconstrained estimates, by improving the orientation, the shape and the volume in turn (Celeux
and Govaert, 1995). Each of these steps lowers the cost, and they begin at the previous
covariances.
"""

from functools import cache

import numpy as np

from ..._typing import Array
from .constraints import pool
from .matrices import diagonals, transposed

_TOL = 1e-12  # the iteration stops once no run's cost per row falls by more than this
_MAX_ITER = 50  # rounds of orientation, shape and volume in one M-step
# An eigenvalue below this share of the largest is rounding error.
_MIN_RELATIVE_EIGENVALUE = 1e-15


def fit_decomposition(
    volume: str, shape: str, orientation: str, free: Array, sizes: Array, previous: Array
) -> Array:
    """Return the M-step's covariances under a shared volume, shape or orientation.

    Parameters
    ----------
    volume, shape, orientation : str
        The letters of ``Structure``: "E" for equal, "V" for varying, "I" for the identity.
    free : array of shape (n_runs, n_components, 1 or n_features, n_features)
        The unconstrained estimates. The result has the same shape.
    sizes : array of shape (n_runs, n_components)
        Each component's number of rows.
    previous : array shaped like ``free``
        The covariances before this step, at which the iteration begins.
    """
    weights = sizes / sizes.sum(axis=1, keepdims=True)
    # The variances along the axes, of the present covariances and of the free estimates.
    if orientation == "I":
        variances, free_variances = diagonals(previous), diagonals(free)
    elif orientation == "V":
        variances, (free_variances, axes) = (
            np.linalg.eigvalsh(previous),
            np.linalg.eigh(free),
        )
    else:
        axes = _common_axes(previous)
        variances = _variances_along(axes, previous)
    variances, cost = _clip_to_positive(variances), np.inf
    volumes = _geometric_mean(variances)
    has_closed_form = orientation != "E" and (volume, shape) != ("V", "E")
    for _ in range(1 if has_closed_form else _MAX_ITER):
        if orientation == "E":
            if shape == "E":
                axes = np.linalg.eigh(pool(free / volumes[..., None], weights))[1]
            else:
                axes = _rotate_axes(axes, free, weights[..., None] / variances)
            free_variances = _variances_along(axes, free)
        free_variances = shapes = _clip_to_positive(free_variances)
        if shape == "E":
            shape_weights = weights[..., None] / (volumes if volume == "V" else 1.0)
            shapes = (shape_weights * free_variances).sum(axis=1, keepdims=True)
        shapes = shapes / _geometric_mean(shapes)
        volumes = (free_variances / shapes).mean(axis=-1, keepdims=True)
        if volume == "E":
            volumes = (weights[..., None] * volumes).sum(axis=1, keepdims=True)
        variances = np.broadcast_to(volumes * shapes, free_variances.shape)
        previous_cost, cost = cost, (weights * np.log(volumes[..., 0])).sum(axis=1)
        if not (previous_cost - cost > _TOL).any():
            break
    if orientation == "I":
        return variances[..., None, :].copy()
    return axes * variances[..., None, :] @ transposed(axes)


def _clip_to_positive(values: Array) -> Array:
    """Return the values, raised to a tiny share of the largest along the last axis."""
    return np.maximum(values, _MIN_RELATIVE_EIGENVALUE * values.max(axis=-1, keepdims=True))


def _geometric_mean(values: Array) -> Array:
    return np.exp(np.log(values).mean(axis=-1, keepdims=True))


def _variances_along(axes: Array, covariances: Array) -> Array:
    """Return each covariance's variance along each column of ``axes``, shape (..., n_axes)."""
    return (axes * (covariances @ axes)).sum(axis=-2)


def _common_axes(covariances: Array) -> Array:
    """Return the eigenvectors that each run's covariances share, as the columns of a matrix.

    ``covariances`` has the shape (n_runs, n_components, n_features, n_features), and the result
    has an axis of length 1 for the components. The eigenvectors are those of an average, whose
    uneven weights keep different components' variances from adding up to a tie.
    """
    weights = np.sqrt(np.arange(2, covariances.shape[1] + 2)) / diagonals(covariances).sum(
        axis=-1
    )
    return np.linalg.eigh(pool(covariances, weights))[1]


def _rotate_axes(axes: Array, free: Array, weights: Array) -> Array:
    """Rotate the shared ``axes`` in place so as to lower the M-step's cost, and return them.

    The cost is ``sum_j,f weights[j, f] * (variance of free[j] along axis f)``, the problem of
    Browne and McNicholas (2014). Each pair of axes in turn is rotated by its best angle, which
    has a closed form, as in Flury and Gautschi (1986).

    Parameters
    ----------
    axes : array of shape (n_runs, 1, n_features, n_features)
        Each run's orthonormal axes, as columns.
    free : array of shape (n_runs, n_components, n_features, n_features)
        The unconstrained estimates of the covariances.
    weights : array of shape (n_runs, n_components, n_features)
    """
    n_features = axes.shape[-1]
    for first, second in _disjoint_pairs(n_features):
        one, other = axes[..., first], axes[..., second]
        images = free @ one
        weight_differences = weights[..., first] - weights[..., second]
        contrast = weight_differences * (
            (one * images).sum(axis=-2) - _variances_along(other, free)
        )
        coupling = weight_differences * (other * images).sum(axis=-2)
        angles = np.arctan2(-2 * coupling.sum(axis=1), 0.0 - contrast.sum(axis=1)) / 2
        cosines, sines = np.cos(angles)[:, None, None], np.sin(angles)[:, None, None]
        axes[..., first] = cosines * one + sines * other
        axes[..., second] = cosines * other - sines * one
    return axes


@cache
def _disjoint_pairs(n_features: int) -> list[tuple[Array, Array]]:
    """Return every pair of axes, in rounds within which no axis occurs twice.

    Each round is two arrays of indices: the first and the second axis of each of its pairs.
    """
    first, second = np.triu_indices(n_features, 1)
    rounds = (first + second) % n_features
    return [(first[rounds == r], second[rounds == r]) for r in np.unique(rounds)]
