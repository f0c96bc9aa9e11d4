"""Densities for new rows that lie where a fit with noise expects none."""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._typing import Array
from .boxes import Boxes

# Its total. A score that takes the higher of this and a fitted density is thus the log of
# something that integrates to 1 within this much, and no fit can gain more by it per row.
_MASS = 1e-4


class Strays(NamedTuple):
    """Flat within a box, and falling as the distance to the power d + 1 outside it."""

    lower: Array
    upper: Array

    @classmethod
    def around(cls, boxes: Boxes, training_bounds: Array) -> Self:
        """Flat over all the boxes and the range of the training data."""
        (lower, upper), (low, high) = boxes.corners, training_bounds.T
        return cls(np.minimum(low, lower.min(axis=0)), np.maximum(high, upper.max(axis=0)))

    def levels(self, gaps: Array) -> Array:
        """The log-density of rows with these gaps in the box, which holds 1 part in d + 1."""
        seen = ~gaps
        return (
            math.log(_MASS)
            - np.log1p(seen.sum(axis=-1))
            - seen @ np.log(self.upper - self.lower)
        )

    def log_density(self, X: Array) -> Array:
        gaps = np.isnan(X)
        return self.levels(gaps) - ((~gaps).sum(axis=1) + 1) * _log_reach(X, *self)


def allow_for_strays(
    boxes: Boxes, training_bounds: Array, counts: Array | None, X: Array, out: Array
) -> None:
    """Amend a ``posterior``, in place, where the fit gives a row next to no chance.

    Outside the boxes, a row is noise if it would be likelier as a stray than in any
    component. Beyond the training range, the lowest uniform is taken to continue as well.
    ``counts`` are the boxes' training rows, or None if their ends were known.
    """
    strays, rows = Strays.around(boxes, training_bounds), np.arange(len(X))
    for lower, upper in zip(*boxes.corners):
        rows = rows[~_inside(X[rows], lower, upper)]
    outside, fitted = X[rows], out[0, rows]
    gaps = np.isnan(outside)
    level = strays.levels(gaps)
    noise = np.where(level > fitted + np.log(out[1:, rows].max(axis=0)), level, -np.inf)
    beyond = ~_inside(outside, *training_bounds.T)
    lowest = (boxes.levels + gaps[beyond] @ np.log(boxes.sides).T).min(axis=1)
    noise[beyond] = np.maximum(noise[beyond], lowest)
    total = np.logaddexp(fitted, noise)
    out[1:-1, rows] *= np.exp(fitted - total)
    out[-1, rows] = np.exp(noise - total)
    faint = strays.log_density(outside)
    if counts is not None:
        for box in zip(*boxes.corners, boxes.weights, counts):
            faint[beyond] = np.maximum(faint[beyond], _past_the_ends(outside[beyond], *box))
    out[0, rows] = np.maximum(fitted, faint)


def _inside(X: Array, lower: Array, upper: Array) -> Array:
    return np.logical_not(((lower > X) | (upper < X)).any(axis=1))


def _past_the_ends(
    X: Array, lower: Array, upper: Array, weight: float, count: float
) -> Array:
    """The log-density of a uniform at rows beyond the ends that ``count`` rows have shown.

    Estimated ends lie inside the true ones: in d features, a new row of the uniform falls
    beyond one with a chance of about 2d / count. So the density goes on from the box's own
    level, and falls at the rate that gives it this share of the weight, or at most all of it.
    """
    seen = ~np.isnan(X)
    d = seen.sum(axis=1)
    level = math.log(weight) - seen @ np.log(upper - lower)
    return level - (d + np.fmax(count / 2, d)) * _log_reach(X, lower, upper)


def _log_reach(X: Array, lower: Array, upper: Array) -> Array:
    """The log of the factor by which a box must grow about its centre to hold each row."""
    half = (upper - lower) / 2
    return (np.log(np.fmax(np.abs(X - (lower + half)), half)) - np.log(half)).max(axis=1)
