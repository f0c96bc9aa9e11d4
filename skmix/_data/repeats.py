"""The cells that repeated values stand for, where no even grid accounts for them.

A Gaussian can gain without limit by narrowing onto a repeated value. Two things stop it. A
small floor keeps the variance of a component that rests on such a value above 0. And where the
column lies on an uneven grid, as ratios and logarithms of counts do, the evidence gives no
credit for being narrower than that grid. Only the floor ever changes an estimate.

``profile_column`` finds the repeats while a sample is prepared, and the Gaussian family reads
them from ``Scaling.repeats``. See "Repeated values" in docs/data.md.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array

_MAX_REPEATED_VALUES = 4096  # only this many of a column's commonest values get a floor
# A wide cell shows that the grid is coarse around it too: beside 1/2, ratios come in clumps.
# That coarseness is at most this share of the column's scale, and it falls by the slope for
# each unit of distance. Both were chosen on simulated ratios.
_MAX_NEARBY_SPREAD, _NEARBY_SLOPE = 0.15, 0.1


class Repeats(NamedTuple):
    """The repeated values of one column. Each field has the shape (n_values,)."""

    values: Array  # in increasing order
    # The least standard deviation of a component whose mean lies this near the value. It is at
    # most half the way to the next value, so it binds only if most rows have the value itself.
    floors: Array
    # On an uneven grid, the least standard deviation that the evidence credits, to a component
    # on the value and to one near it. Otherwise they are 0.
    cell_spreads: Array
    nearby_spreads: Array

    def standardized(self, center: float, scale: float) -> "Repeats":
        """Return the values and spreads in the coordinates ``(x - center) / scale``."""
        return Repeats((self.values - center) / scale, *(each / scale for each in self[1:]))

    def variance_floors(self, means: Array) -> Array:
        """Return the variance floor of a component with each of ``means``, in their shape.

        The floor is 0 for a mean that is not close to a repeated value. The floor keeps a
        component from collapsing onto that value.
        """
        neighbours, distances = self._neighbours(means)
        floors = self.floors[neighbours]
        return (floors * (distances <= floors)).max(axis=0) ** 2

    def grid_variances(self, means: Array) -> Array:
        """Return the least variance that an uneven grid can resolve at each of ``means``.

        The result has the shape of ``means``, and is 0 if the column has no uneven grid.
        """
        neighbours, distances = self._neighbours(means)
        spreads = np.maximum(
            self.cell_spreads[neighbours] - distances,
            self.nearby_spreads[neighbours] - _NEARBY_SLOPE * distances,
        )
        return spreads.max(axis=0, initial=0.0) ** 2

    def _neighbours(self, means: Array) -> tuple[Array, Array]:
        """Return the indices of the repeated values around each mean, and their distances.

        Both have the shape (2, *means.shape), with the value below first and the one above
        second. Beyond the first or last value, both neighbours are that value.
        """
        above = np.searchsorted(self.values, means)
        neighbours = np.clip([above - 1, above], 0, self.values.size - 1)
        return neighbours, np.abs(self.values[neighbours] - means)


NO_REPEATS = Repeats(*np.empty((4, 0)))


def commonest(indices: Array, counts: Array, max_size: int) -> Array:
    """Return the at most ``max_size`` of the increasing ``indices`` with the highest counts.

    ``counts[i]`` is the count of index ``i``. The result is in increasing order.
    """
    if indices.size <= max_size:
        return indices
    return np.sort(indices[np.argpartition(counts[indices], -max_size)[-max_size:]])


def find_repeats(
    values: Array, counts: Array, tied: Array, step: float, spacing: float, scale: float
) -> Repeats:
    """Return a column's repeated values, and the least standard deviations near them.

    The result is in the data's units. The grid counts as uneven if, leaving the commonest value
    aside, most rows have a repeated value that is more than 1.5 steps from its neighbours. A
    cell then reaches to the nearest other value on each side, but no further than ``scale``. A
    rounded column whose grid is even gives ``NO_REPEATS``.

    Parameters
    ----------
    values, counts : arrays of shape (n_values,)
        The column's distinct values in increasing order, and their numbers of rows.
    tied : array of shape (n_tied,)
        The indices of the values that repeat.
    step, spacing, scale : float
        The column's rounding step or 0, usual gap between distinct values, and spread.
    """
    # Beyond each end the grid is taken to go on as it does just inside, so that a far point
    # mass there does not pass for a wide cell.
    gaps = np.diff(values)
    outer_gaps = 2 * gaps[[min(1, gaps.size - 1), max(gaps.size - 2, 0)]]
    gaps = np.concatenate([outer_gaps[:1], gaps, outer_gaps[1:]])
    nearest_gaps, total, tied_counts = (
        np.minimum(gaps[tied], gaps[tied + 1]),
        counts.sum(),
        counts[tied],
    )
    isolated_counts = tied_counts * (nearest_gaps > 1.5 * step)
    if isolated_counts.sum() - isolated_counts.max() > (total - tied_counts.max()) / 2:
        widths = np.minimum(2 * nearest_gaps - step, 2 * scale)
        candidates = np.flatnonzero(widths > step)
    elif step:
        return NO_REPEATS
    else:
        widths, candidates = np.zeros(tied.size), np.arange(tied.size)
    chosen = commonest(candidates, tied_counts, _MAX_REPEATED_VALUES)
    if not chosen.size:
        return NO_REPEATS
    values, cell_spreads = values[tied[chosen]], widths[chosen] / 2
    # Only a common value shows a coarse grid. Its rows, spread as the bulk of the column is
    # over five times its scale, would fill this much on each side.
    occupied = np.minimum(2.5 * tied_counts[chosen] / total, _MAX_NEARBY_SPREAD) * scale
    peaks = np.minimum(cell_spreads, occupied)
    # Each value's nearby spread is the highest of all peaks, less the slope times its distance.
    ramp = _NEARBY_SLOPE * (values - values[values.size // 2])
    from_below = np.maximum.accumulate(peaks + ramp) - ramp
    from_above = np.maximum.accumulate((peaks - ramp)[::-1])[::-1] + ramp
    return Repeats(
        values,
        floors=np.minimum(nearest_gaps[chosen], spacing) / 2,
        cell_spreads=cell_spreads,
        nearby_spreads=np.maximum(from_below, from_above),
    )
