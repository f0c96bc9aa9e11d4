"""How values were recorded: exactly, rounded to a grid, censored at a limit, or not at all.

Each of the four gives an interval that holds the true value, which is what the Gaussian
likelihood of such data reads. Limits apply to the recorded values, so on a grid they fall on
the edges of cells. A cell is the interval that rounds to one grid point.
"""

from typing import NamedTuple, Self

import numpy as np

from .._typing import Array
from .limits import Limits
from .scaling import Scaling

# A value lies on a grid if it is within this many steps of it. That allows for float32, and for
# the error of a step that was detected.
ON_THE_GRID = 0.02


class Recording(NamedTuple):
    """The rounding grid, limits and missingness of the features, in standardised coordinates.

    Values are taken to be rounded to the nearest point of the grid.
    """

    steps: Array  # the rounding steps, shape (n_features,); 0 for a column that is exact
    grid_point: Array  # any one point of each column's grid, shape (n_features,)
    limits: Limits  # for the recorded values, that is, after rounding
    has_gaps: bool  # whether any value may be missing

    @classmethod
    def of(cls, scaling: Scaling) -> Self:
        """Return the rounding, limits and missingness of the columns kept by ``scaling``."""
        steps = scaling.kept_grid_steps
        limits = scaling.limits or Limits.none(steps.size)
        return cls(steps, scaling.grid_point, limits, scaling.has_gaps)

    @property
    def hides_values(self) -> bool:
        """Whether a value can be missing, censored at a detection limit, or truncated."""
        return self.has_gaps or self.limits.any()

    @property
    def edges(self) -> Limits:
        """The detection limits and truncation bounds for the values before rounding.

        In a rounded column, each limit moves to a point midway between two grid points.
        """
        if not (self.limits.any() and self.steps.any()):
            return self.limits
        units = np.where(self.steps, self.steps, 1.0)
        low, high, least, most = (np.array(self.limits) - self.grid_point) / units
        edge_positions = [
            np.floor(low + ON_THE_GRID) + 0.5,
            np.ceil(high - ON_THE_GRID) - 0.5,
            np.ceil(least - ON_THE_GRID) - 0.5,
            np.floor(most + ON_THE_GRID) + 0.5,
        ]
        return Limits(
            *np.where(self.steps, self.grid_point + units * edge_positions, self.limits)
        )

    def intervals(self, X: Array) -> tuple[Array, Array]:
        """Return the lower and the upper bounds of the true value behind each entry of ``X``.

        ``X`` and both results have shape (n_rows, n_features), in standardised coordinates. An
        exact value has equal bounds, and a rounded one has its cell. A censored value reaches
        from its detection limit to the truncation bound, and a missing one between both
        truncation bounds, which may be infinite.
        """
        below, above, edges = self.limits.low >= X, self.limits.high <= X, self.edges
        lows = np.where(above, edges.high, X - self.steps / 2)
        highs = np.where(below, edges.low, X + self.steps / 2)
        return (
            np.where(below | np.isnan(X), edges.least, lows),
            np.where(above | np.isnan(X), edges.most, highs),
        )

    def rounded(self, X: Array) -> Array:
        """Return ``X``, shape (n_rows, n_features), with each rounded column on its grid."""
        units = np.where(self.steps, self.steps, 1.0)
        nearest = self.grid_point + units * np.rint((X - self.grid_point) / units)
        return np.where(self.steps, nearest, X)


def off_the_grid(X: Array, steps: Array, point: Array) -> Array:
    """Return a mask of the entries of ``X`` that do not lie on their column's grid.

    ``X`` has shape (n_rows, n_columns). The grids have the ``steps`` and pass through
    ``point``, both of shape (n_columns,). Missing values, and columns with a step of 0, give
    False.
    """
    positions = (X - point) / np.where(steps, steps, 1.0)
    return (np.abs(positions - np.rint(positions)) > ON_THE_GRID) & (steps > 0)
