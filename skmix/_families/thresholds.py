"""For one feature, where the predicted label changes."""

from collections.abc import Callable

import numpy as np

from .._typing import Array
from .base import Family

# In spreads from a component's centre: 0.01 apart there, and out to a million.
_SEARCH_GRID = np.sinh(np.arange(-1450, 1451) / 100)


def thresholds(family: Family, params: Array, predict: Callable[[Array], Array]) -> Array:
    """The values of one feature at which ``predict`` changes, in increasing order."""
    means, variances = family.split(params).means.ravel(), family.variances(params).ravel()
    center, unit = means[variances.argmin()], np.sqrt(variances.min())
    crossings = center + unit * _parabola_crossings(*family.parabolas(params, center, unit))
    return _label_changes(predict, np.append(crossings, family.edges(params)))


def searched_crossings(family: Family, params: Array) -> Array:
    """Where the likeliest part changes, by bisection, for densities that are no parabolas."""
    factors, spreads = family.factorize(params[None]), np.sqrt(family.variances(params))

    def likeliest(x: Array) -> Array:
        return family.log_joint(factors, x[None])[0].argmax(axis=0)

    grid = np.unique(family.split(params).means + spreads * _SEARCH_GRID)
    labels = likeliest(grid)
    changes = np.flatnonzero(np.diff(labels))
    low, high = grid[changes], grid[changes + 1]
    for _ in range(60):
        middle = (low + high) / 2
        before = likeliest(middle) == labels[changes]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high


def _parabola_crossings(curvatures: Array, slopes: Array, intercepts: Array) -> Array:
    """Every x at which two of the parabolas ``level + slope x + curvature x^2`` meet."""
    first, second = np.triu_indices(len(intercepts), 1)
    a, b, c = (terms[first] - terms[second] for terms in (curvatures, slopes, intercepts))
    with np.errstate(all="ignore"):
        # This form stays accurate as the curvatures become equal.
        q = -(b + np.copysign(np.sqrt(b**2 - 4 * a * c), b)) / 2
        roots = np.concatenate([q / a, c / q])
    return roots[np.isfinite(roots)]


def _label_changes(predict: Callable[[Array], Array], candidates: Array) -> Array:
    """Those landmarks that have different labels on their two sides."""
    candidates = np.unique(candidates)
    if not candidates.size:
        return candidates
    padding = np.ptp(candidates) or abs(candidates[0]) or 1.0
    edges = np.concatenate(
        [[candidates[0] - padding], candidates, [candidates[-1] + padding]]
    )
    labels = predict((edges[1:] + edges[:-1]) / 2)
    return candidates[labels[1:] != labels[:-1]]
