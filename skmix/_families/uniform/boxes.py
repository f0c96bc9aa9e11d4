"""The boxes over which the noise is uniform."""

from typing import NamedTuple

import numpy as np

from ..._data.scaling import Scaling
from ..._typing import Array


class Boxes(NamedTuple):
    """Views into the parameters, with a uniform along the first axis after any runs."""

    weights: Array
    lower: Array
    upper: Array
    margins: Array  # with an axis of length 1 for the features

    @property
    def corners(self) -> tuple[Array, Array]:
        """The lower and the upper ones, margins included."""
        return self.lower - self.margins, self.upper + self.margins

    @property
    def sides(self) -> Array:
        lower, upper = self.corners
        return upper - lower

    @property
    def levels(self) -> Array:
        """log(weight x density)."""
        return np.log(self.weights) - np.log(self.sides).sum(axis=-1)


def outer_bounds(scaling: Scaling) -> Array:
    """Each column's range; for a constant one, as wide as a Gaussian is along it."""
    constant = np.ptp(scaling.bounds, axis=1) < scaling.residual
    return scaling.bounds + np.outer(
        scaling.residual * np.sqrt(np.pi / 2) * constant, [-1, 1]
    )
