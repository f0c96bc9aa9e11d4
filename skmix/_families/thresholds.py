"""Where on a line the predicted label changes."""

from collections.abc import Callable

import numpy as np

from .._typing import Array
from .base import Family


def thresholds(family: Family, params: Array, predict: Callable[[Array], Array]) -> Array:
    """The values of one feature at which ``predict`` changes, in increasing order."""
    means, variances = family.split(params).means.ravel(), family.variances(params).ravel()
    center, unit = means[variances.argmin()], np.sqrt(variances.min())
    crossings = center + unit * _crossings(*family.parabolas(params, center, unit))
    return _label_changes(predict, np.append(crossings, family.edges(params)))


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
