"""Densities for new rows that lie where a fit with noise expects none."""

import math
from typing import NamedTuple

import numpy as np

from .._typing import Array

# Its total. A score that takes the higher of this and a fitted density is thus the log of
# something that integrates to 1 within this much, and no fit can gain more by it per row.
_MASS = 1e-4


class Strays(NamedTuple):
    """Flat within a box, and falling as the distance to the power d + 1 outside it."""

    lower: Array
    upper: Array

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


def past_the_ends(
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
