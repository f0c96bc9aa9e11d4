"""How values were recorded. Each is exact, lies in a cell, lies beyond a limit, or is missing.

All four are intervals. Limits apply to the recorded values, so on a grid they fall on the edges
of cells.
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
    """For values that are rounded to the nearest point of a grid, in working coordinates."""

    steps: Array  # 0 for a column that is exact
    grid_point: Array
    limits: Limits  # as the recorded values meet them
    has_gaps: bool

    @classmethod
    def of(cls, scaling: Scaling) -> Self:
        steps = scaling.kept_grid_steps
        limits = scaling.limits or Limits.none(steps.size)
        return cls(steps, scaling.grid_point, limits, scaling.has_gaps)

    @property
    def hides_values(self) -> bool:
        """Whether a value can be missing or beyond a limit."""
        return self.has_gaps or self.limits.any()

    @property
    def edges(self) -> Limits:
        """The limits for the values before they were rounded."""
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
        """The lower and the upper end for each value of these rows."""
        below, above, edges = self.limits.low >= X, self.limits.high <= X, self.edges
        lows = np.where(above, edges.high, X - self.steps / 2)
        highs = np.where(below, edges.low, X + self.steps / 2)
        return (
            np.where(below | np.isnan(X), edges.least, lows),
            np.where(above | np.isnan(X), edges.most, highs),
        )

    def rounded(self, X: Array) -> Array:
        units = np.where(self.steps, self.steps, 1.0)
        nearest = self.grid_point + units * np.rint((X - self.grid_point) / units)
        return np.where(self.steps, nearest, X)


def off_the_grid(X: Array, steps: Array, point: Array) -> Array:
    """Which values could not have been recorded on the grid through ``point``."""
    positions = (X - point) / np.where(steps, steps, 1.0)
    return (np.abs(positions - np.rint(positions)) > ON_THE_GRID) & (steps > 0)
