"""The values at which the predicted label of a mixture of one feature changes.

A fitted estimator's ``thresholds`` method ends up here.
"""

from collections.abc import Callable

import numpy as np

from .._typing import Array
from .base import Family

# Where ``searched_crossings`` looks, in standard deviations from each component's mean. The
# points are 0.01 apart near the mean, and reach out to a million.
SEARCH_GRID = np.sinh(np.arange(-1450, 1451) / 100)


def thresholds(family: Family, params: Array, predict: Callable[[Array], Array]) -> Array:
    """Return the values of the one feature at which ``predict`` changes, in increasing order.

    ``predict`` maps a 1-d array of values to their labels. The candidates are the family's
    ``edges`` and the points at which two parts have equal weight x density.
    """
    means, variances = family.split(params).means.ravel(), family.variances(params).ravel()
    center, unit = means[variances.argmin()], np.sqrt(variances.min())
    crossings = center + unit * _parabola_crossings(*family.parabolas(params, center, unit))
    return _label_changes(predict, np.append(crossings, family.edges(params)))


def searched_crossings(family: Family, params: Array, grid: Array | None = None) -> Array:
    """Return the values of the one feature at which the likeliest part changes, in order.

    The changes are bracketed on a grid and refined by bisection. This serves families whose
    log-densities are not quadratic. ``grid`` is increasing, and by default lies around each
    mean.
    """
    factors, spreads = family.factorize(params[None]), np.sqrt(family.variances(params))

    def likeliest(x: Array) -> Array:
        return family.log_joint(factors, x[None])[0].argmax(axis=0)

    if grid is None:
        grid = np.unique(family.split(params).means + spreads * SEARCH_GRID)
    labels = likeliest(grid)
    changes = np.flatnonzero(np.diff(labels))
    low, high = grid[changes], grid[changes + 1]
    for _ in range(60):
        middle = (low + high) / 2
        before = likeliest(middle) == labels[changes]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high


def _parabola_crossings(curvatures: Array, slopes: Array, intercepts: Array) -> Array:
    """Return every x at which two parabolas ``intercept + slope x + curvature x^2`` meet.

    Each argument has the shape (n_parabolas,). The result is 1-d and unsorted.
    """
    first, second = np.triu_indices(len(intercepts), 1)
    a, b, c = (terms[first] - terms[second] for terms in (curvatures, slopes, intercepts))
    with np.errstate(all="ignore"):
        # This form stays accurate as the curvatures become equal.
        q = -(b + np.copysign(np.sqrt(b**2 - 4 * a * c), b)) / 2
        roots = np.concatenate([q / a, c / q])
    return roots[np.isfinite(roots)]


def _label_changes(predict: Callable[[Array], Array], candidates: Array) -> Array:
    """Return the ``candidates`` that have different labels on their two sides, sorted.

    The label is taken to be constant between one candidate and the next.
    """
    candidates = np.unique(candidates)
    if not candidates.size:
        return candidates
    padding = np.ptp(candidates) or abs(candidates[0]) or 1.0
    edges = np.concatenate(
        [[candidates[0] - padding], candidates, [candidates[-1] + padding]]
    )
    labels = predict((edges[1:] + edges[:-1]) / 2)
    return candidates[labels[1:] != labels[:-1]]
