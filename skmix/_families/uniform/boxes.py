"""The boxes over which the noise is uniform, for ``WithNoise`` and the noise method."""

from typing import NamedTuple

import numpy as np

from ..._data.scaling import Scaling
from ..._typing import Array


class Boxes(NamedTuple):
    """Views of the uniforms' parameters. For a stack, each has a leading axis for the runs."""

    weights: Array  # (n_uniform,)
    lower: Array  # (n_uniform, n_features), without the margin
    upper: Array  # (n_uniform, n_features), without the margin
    margins: Array  # (n_uniform, 1): added on every side, to meet a bound on spreads

    @property
    def corners(self) -> tuple[Array, Array]:
        """The lower and the upper corners of the uniforms' supports, (n_uniform, n_features).

        They include any margin by which a support was widened to meet a bound on the spreads.
        """
        return self.lower - self.margins, self.upper + self.margins

    @property
    def sides(self) -> Array:
        """The side lengths of the uniforms' supports, of shape (n_uniform, n_features).

        They include any margin by which a support was widened to meet a bound on the spreads.
        """
        lower, upper = self.corners
        return upper - lower

    @property
    def levels(self) -> Array:
        """Each uniform's log(weight x density) inside its box, of shape (n_uniform,)."""
        return np.log(self.weights) - np.log(self.sides).sum(axis=-1)


def outer_bounds(scaling: Scaling) -> Array:
    """Return each column's least and greatest value in the data's units, shape (n_columns, 2).

    A constant column that the fit left out is widened to sqrt(2 pi) times the standard
    deviation that it is given. A uniform then has the same density along it as a Gaussian has
    at its mean.
    """
    constant = np.ptp(scaling.bounds, axis=1) < scaling.residual
    return scaling.bounds + np.outer(
        scaling.residual * np.sqrt(np.pi / 2) * constant, [-1, 1]
    )
