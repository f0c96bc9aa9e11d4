"""For one feature, where the predicted label changes."""

from collections.abc import Callable

import numpy as np

from .._typing import Array
from .base import Family

# In spreads from a component's centre: 0.01 apart there, and out to a million.
_GRID = np.sinh(np.arange(-1450, 1451) / 100)


def thresholds(family: Family, params: Array, predict: Callable[[Array], Array]) -> Array:
    """The values of one feature at which ``predict`` changes, in increasing order."""
    means, variances = family.split(params).means.ravel(), family.variances(params).ravel()
    center, unit = means[variances.argmin()], np.sqrt(variances.min())
    crossings = center + unit * _crossings(*family.parabolas(params, center, unit))
    return _label_changes(predict, np.append(crossings, family.edges(params)))


def searched_crossings(family: Family, params: Array) -> Array:
    """Where the likeliest part changes, by bisection, for densities that are no parabolas."""
    factors, spreads = family.factorize(params[None]), np.sqrt(family.variances(params))

    def likeliest(x: Array) -> Array:
        return family.log_joint(factors, x[None])[0].argmax(axis=0)

    grid = np.unique(family.split(params).means + spreads * _GRID)
    labels = likeliest(grid)
    changes = np.flatnonzero(np.diff(labels))
    low, high = grid[changes], grid[changes + 1]
    for _ in range(60):
        middle = (low + high) / 2
        before = likeliest(middle) == labels[changes]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high


def _crossings(curvatures: Array, slopes: Array, levels: Array) -> Array:
    """Every x at which two of the parabolas ``level + slope x + curvature x^2`` meet."""
    first, second = np.triu_indices(len(levels), 1)
    a, b, c = (terms[first] - terms[second] for terms in (curvatures, slopes, levels))
    with np.errstate(all="ignore"):
        # This form stays accurate as the curvatures become equal.
        q = -(b + np.copysign(np.sqrt(b**2 - 4 * a * c), b)) / 2
        roots = np.concatenate([q / a, c / q])
    return roots[np.isfinite(roots)]


def _label_changes(predict: Callable[[Array], Array], landmarks: Array) -> Array:
    """Those landmarks that have different labels on their two sides."""
    landmarks = np.unique(landmarks)
    if not landmarks.size:
        return landmarks
    reach = np.ptp(landmarks) or abs(landmarks[0]) or 1.0
    edges = np.concatenate([[landmarks[0] - reach], landmarks, [landmarks[-1] + reach]])
    labels = predict((edges[1:] + edges[:-1]) / 2)
    return landmarks[labels[1:] != labels[:-1]]
