"""Labels and scores for strays: new rows that lie outside every box of a fit with noise.

The fitted noise density is 0 there, so a far outlier would be given to a component.
``WithNoise.posterior`` corrects that after a fit. EM does not use this module.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._typing import Array
from .boxes import Boxes

# The integral of ``StrayDensity``. The higher of that and a fitted density thus integrates to 1
# within this much, and no fit's score can gain more by it per row.
_STRAY_MASS = 1e-4


class StrayDensity(NamedTuple):
    """A faint density with heavy tails, which bounds the score of an outlying row from below.

    It is flat within a box, and outside falls as the distance to the power n_features + 1.
    """

    lower: Array  # the box's corners, each of shape (n_features,)
    upper: Array

    @classmethod
    def around(cls, boxes: Boxes, training_bounds: Array) -> Self:
        """Return the density that is flat over the least box that holds the noise and the data.

        ``boxes`` are the supports of the uniforms. ``training_bounds``, of shape
        (n_features, 2), has the range of the training data.
        """
        (lower, upper), (low, high) = boxes.corners, training_bounds.T
        return cls(np.minimum(low, lower.min(axis=0)), np.maximum(high, upper.max(axis=0)))

    def levels(self, gaps: Array) -> Array:
        """Return the log-density inside the box, for rows that lack the values in ``gaps``.

        The mask ``gaps`` has the shape (..., n_features), and the result the shape (...). With
        d observed features, the box holds 1 / (d + 1) of the total mass.
        """
        observed = ~gaps
        return (
            math.log(_STRAY_MASS)
            - np.log1p(observed.sum(axis=-1))
            - observed @ np.log(self.upper - self.lower)
        )

    def log_density(self, X: Array) -> Array:
        """Return the log-density of each row's observed values, of shape (n_rows,)."""
        gaps = np.isnan(X)
        return self.levels(gaps) - ((~gaps).sum(axis=1) + 1) * _log_growth_to_hold(X, *self)


def allow_for_strays(
    boxes: Boxes, training_bounds: Array, counts: Array | None, X: Array, out: Array
) -> None:
    """Correct the probabilities and scores in ``out``, in place, for rows outside all uniforms.

    Such a row gets a probability of being noise if the top of a faint, heavy-tailed density,
    ``StrayDensity``, is higher than any component's weight x density. Beyond the training
    range, the lowest uniform is taken to continue as well. The row's log-likelihood is raised
    to at least that faint density and, beyond the training range, to the tail of any box whose
    bounds were estimated.

    Parameters
    ----------
    boxes : Boxes
        The fitted uniforms.
    training_bounds : array of shape (n_features, 2)
        The range of the training data.
    counts : array of shape (n_uniform,) or None
        The number of training rows in each uniform, or None if the bounds were known.
    X : array of shape (n_rows, n_features)
        The new rows, in the same units as the boxes.
    out : array of shape (n_components + 2, n_rows)
        The log-likelihoods, each component's probabilities, and the probabilities of noise.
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
    """Return a mask, of shape (n_rows,), of the rows that have no value outside the box."""
    return np.logical_not(((lower > X) | (upper < X)).any(axis=1))


def _log_density_beyond_box(
    X: Array, lower: Array, upper: Array, weight: float, count: float
) -> Array:
    """Return log(weight x density) of a uniform's tail outside its box, shape (n_rows,).

    Bounds that were estimated from ``count`` rows lie inside the true ones: in d features, a
    new row of the uniform falls beyond one with a chance of about 2d / count. So the density
    continues from its level in the box, and falls as the power of the distance that gives the
    tail this share of the weight, or at most all of it.
    """
    observed = ~np.isnan(X)
    n_observed = observed.sum(axis=1)
    level = math.log(weight) - observed @ np.log(upper - lower)
    return level - (n_observed + np.fmax(count / 2, n_observed)) * _log_growth_to_hold(
        X, lower, upper
    )


def _log_growth_to_hold(X: Array, lower: Array, upper: Array) -> Array:
    """Return the log of the factor by which a box must grow about its centre to hold each row.

    The result has the shape (n_rows,), and is 0 for a row inside. Missing values are ignored.
    """
    half = (upper - lower) / 2
    return (np.log(np.fmax(np.abs(X - (lower + half)), half)) - np.log(half)).max(axis=1)
