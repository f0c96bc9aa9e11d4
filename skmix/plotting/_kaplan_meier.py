"""The Kaplan-Meier estimate of a survival curve, for weighted and perhaps rounded durations."""

from typing import NamedTuple

import numpy as np

from .._typing import Array


class KaplanMeier(NamedTuple):
    """An estimated survival curve, which falls over each cell in which a duration ended."""

    starts: Array  # of the cells, in increasing order, shape (n_cells,)
    ends: Array  # shape (n_cells,); the cell of an exact duration ends where it starts
    survival: Array  # before the first cell and then after each, shape (n_cells + 1,)
    shares: Array  # the probability that each row is given, 0 if censored; shape (n_rows,)

    def curve(self, first: float, last: float) -> tuple[Array, Array]:
        """Return the times and heights of the curve's corners, from ``first`` to ``last``."""
        corners = np.column_stack([self.starts, self.ends]).ravel()
        times = np.maximum.accumulate(np.concatenate([[first], corners, [last]]))
        return times, np.repeat(self.survival, 2)


def kaplan_meier(
    starts: Array, ends: Array, censored: Array, weights: Array
) -> KaplanMeier:
    """Return the estimate for durations that ended in the cells from ``starts`` to ``ends``.

    Every argument has the shape (n_rows,), and the weights are positive. Two cells are the same
    or do not overlap. A censored row lasted beyond its entry of ``ends``. If that is inside a
    cell, the row is at risk for the part of the cell that it saw, as in a life table.
    """
    ended = ~censored
    cell_ends, first, cell = np.unique(ends[ended], return_index=True, return_inverse=True)
    cell_starts = starts[ended][first]
    events = np.bincount(cell, weights[ended], cell_ends.size)

    # Each censored row is at risk in the cells that have ended by its time, and partly in the
    # next one.
    times, counts = ends[censored], weights[censored]
    n_passed = cell_ends.searchsorted(times, "right")
    leaving = events + np.bincount(n_passed, counts, cell_ends.size + 1)[1:]
    inside = times > np.append(cell_starts, np.inf)[n_passed]
    last = n_passed[inside]
    fractions = (times[inside] - cell_starts[last]) / (cell_ends - cell_starts)[last]
    at_risk = leaving[::-1].cumsum()[::-1] + np.bincount(
        last, fractions * counts[inside], cell_ends.size
    )

    survival = np.append(1.0, np.cumprod(1 - events / at_risk))
    shares = np.zeros(len(ends))
    shares[ended] = weights[ended] * (survival[:-1] / at_risk)[cell]
    return KaplanMeier(cell_starts, cell_ends, survival, shares)
