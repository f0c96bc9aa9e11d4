"""The M-step for covariances that share a volume, a shape or an orientation, but not all.

It minimises ``sum_j n_j [log det C_j + trace(S_j / C_j)]``, where the S_j are the free
estimates, by improving the orientation, the shape and the volume in turn. Each of these
steps lowers the cost, and they begin at the previous covariances.
"""

from functools import cache

import numpy as np

from ..._typing import Array
from .constraints import pool
from .matrices import diagonals, transposed

_TOL = 1e-12  # on the cost per row
_MOST_TURNS = 50
# An eigenvalue below this share of the largest is rounding error.
_NOISE = 1e-15


def fit_decomposition(
    volume: str, shape: str, orientation: str, free: Array, sizes: Array, previous: Array
) -> Array:
    """The covariances for a stack of free estimates; the letters are those of ``Structure``."""
    weights = sizes / sizes.sum(axis=1, keepdims=True)
    # The variances along the axes, of the present covariances and of the free estimates.
    if orientation == "I":
        variances, spectra = diagonals(previous), diagonals(free)
    elif orientation == "V":
        variances, (spectra, axes) = np.linalg.eigvalsh(previous), np.linalg.eigh(free)
    else:
        axes = _common_axes(previous)
        variances = _along(axes, previous)
    variances, cost = _positive(variances), np.inf
    volumes = _geometric_mean(variances)
    one_turn = orientation != "E" and (volume, shape) != ("V", "E")
    for _ in range(1 if one_turn else _MOST_TURNS):
        if orientation == "E":
            if shape == "E":
                axes = np.linalg.eigh(pool(free / volumes[..., None], weights))[1]
            else:
                axes = _turned(axes, free, weights[..., None] / variances)
            spectra = _along(axes, free)
        spectra = shapes = _positive(spectra)
        if shape == "E":
            pulls = weights[..., None] / (volumes if volume == "V" else 1.0)
            shapes = (pulls * spectra).sum(axis=1, keepdims=True)
        shapes = shapes / _geometric_mean(shapes)
        volumes = (spectra / shapes).mean(axis=-1, keepdims=True)
        if volume == "E":
            volumes = (weights[..., None] * volumes).sum(axis=1, keepdims=True)
        variances = np.broadcast_to(volumes * shapes, spectra.shape)
        last, cost = cost, (weights * np.log(volumes[..., 0])).sum(axis=1)
        if not (last - cost > _TOL).any():
            break
    if orientation == "I":
        return variances[..., None, :].copy()
    return axes * variances[..., None, :] @ transposed(axes)


def _positive(values: Array) -> Array:
    return np.maximum(values, _NOISE * values.max(axis=-1, keepdims=True))


def _geometric_mean(values: Array) -> Array:
    return np.exp(np.log(values).mean(axis=-1, keepdims=True))


def _along(axes: Array, covariances: Array) -> Array:
    return (axes * (covariances @ axes)).sum(axis=-2)


def _common_axes(covariances: Array) -> Array:
    """The axes of covariances that share them, with an axis of length 1 for the components.

    Uneven weights keep different components' variances from adding up to a tie.
    """
    weights = np.sqrt(np.arange(2, covariances.shape[1] + 2)) / diagonals(covariances).sum(
        axis=-1
    )
    return np.linalg.eigh(pool(covariances, weights))[1]


def _turned(axes: Array, free: Array, weights: Array) -> Array:
    """Axes with a lower ``sum_j,f weights[j, f] * (variance of S_j along axis f)``.

    This is the problem of Browne and McNicholas (2014). Each pair of axes in turn is rotated
    by its best angle, which has a closed form, as in Flury and Gautschi (1986).
    """
    d = axes.shape[-1]
    for first, second in _pairings(d):
        one, other = axes[..., first], axes[..., second]
        images = free @ one
        gaps = weights[..., first] - weights[..., second]
        contrast = gaps * ((one * images).sum(axis=-2) - _along(other, free))
        coupling = gaps * (other * images).sum(axis=-2)
        angles = np.arctan2(-2 * coupling.sum(axis=1), 0.0 - contrast.sum(axis=1)) / 2
        cosines, sines = np.cos(angles)[:, None, None], np.sin(angles)[:, None, None]
        axes[..., first] = cosines * one + sines * other
        axes[..., second] = cosines * other - sines * one
    return axes


@cache
def _pairings(d: int) -> list[tuple[Array, Array]]:
    """Every pair of axes, in rounds within which no axis occurs twice."""
    first, second = np.triu_indices(d, 1)
    rounds = (first + second) % d
    return [(first[rounds == r], second[rounds == r]) for r in np.unique(rounds)]
