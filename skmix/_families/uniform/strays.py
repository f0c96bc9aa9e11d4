"""Densities for new rows that lie where a fit with noise expects none."""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._typing import Array
from .boxes import Boxes

# Its total. A score that takes the higher of this and a fitted density is thus the log of
# something that integrates to 1 within this much, and no fit can gain more by it per row.
_STRAY_MASS = 1e-4


class StrayDensity(NamedTuple):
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
        observed = ~gaps
        return (
            math.log(_STRAY_MASS)
            - np.log1p(observed.sum(axis=-1))
            - observed @ np.log(self.upper - self.lower)
        )

    def log_density(self, X: Array) -> Array:
        gaps = np.isnan(X)
        return self.levels(gaps) - ((~gaps).sum(axis=1) + 1) * _log_growth_to_hold(X, *self)


def allow_for_strays(
    boxes: Boxes, training_bounds: Array, counts: Array | None, X: Array, out: Array
) -> None:
    """Amend a ``posterior``, in place, where the fit gives a row next to no chance.

    Outside the boxes, a row is noise if it would be likelier as a stray than in any
    component. Beyond the training range, the lowest uniform is taken to continue as well.
    ``counts`` are the boxes' training rows, or None if their ends were known.
    """
    strays, rows = StrayDensity.around(boxes, training_bounds), np.arange(len(X))
    for lower, upper in zip(*boxes.corners):
        rows = rows[~_inside(X[rows], lower, upper)]
    outside, fitted = X[rows], out[0, rows]
    gaps = np.isnan(outside)
    level = strays.levels(gaps)
    noise_level = np.where(
        level > fitted + np.log(out[1:, rows].max(axis=0)), level, -np.inf
    )
    beyond = ~_inside(outside, *training_bounds.T)
    lowest_box_level = (boxes.levels + gaps[beyond] @ np.log(boxes.sides).T).min(axis=1)
    noise_level[beyond] = np.maximum(noise_level[beyond], lowest_box_level)
    total = np.logaddexp(fitted, noise_level)
    out[1:-1, rows] *= np.exp(fitted - total)
    out[-1, rows] = np.exp(noise_level - total)
    stray_log_density = strays.log_density(outside)
    if counts is not None:
        for box in zip(*boxes.corners, boxes.weights, counts):
            stray_log_density[beyond] = np.maximum(
                stray_log_density[beyond], _log_density_beyond_box(outside[beyond], *box)
            )
    out[0, rows] = np.maximum(fitted, stray_log_density)


def _inside(X: Array, lower: Array, upper: Array) -> Array:
    return np.logical_not(((lower > X) | (upper < X)).any(axis=1))


def _log_density_beyond_box(
    X: Array, lower: Array, upper: Array, weight: float, count: float
) -> Array:
    """The log-density of a uniform at rows beyond the ends that ``count`` rows have shown.

    Estimated ends lie inside the true ones: in d features, a new row of the uniform falls
    beyond one with a chance of about 2d / count. So the density goes on from the box's own
    level, and falls at the rate that gives it this share of the weight, or at most all of it.
    """
    observed = ~np.isnan(X)
    n_observed = observed.sum(axis=1)
    level = math.log(weight) - observed @ np.log(upper - lower)
    return level - (n_observed + np.fmax(count / 2, n_observed)) * _log_growth_to_hold(
        X, lower, upper
    )


def _log_growth_to_hold(X: Array, lower: Array, upper: Array) -> Array:
    """The log of the factor by which a box must grow about its centre to hold each row."""
    half = (upper - lower) / 2
    return (np.log(np.fmax(np.abs(X - (lower + half)), half)) - np.log(half)).max(axis=1)
