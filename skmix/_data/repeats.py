"""The cells that repeated values stand for, where no even grid accounts for them."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .kernels import SLOPE

_MOST_REPEATS = 4096


class Repeats(NamedTuple):
    """No component is narrower than half the cell of a repeated value that it lies on."""

    values: Array  # in order
    least_spreads: Array  # of a component on each

    def standardized(self, center: float, scale: float) -> "Repeats":
        return Repeats((self.values - center) / scale, self.least_spreads / scale)

    def least_variances(self, means: Array) -> Array:
        """Those of components with these means."""
        after = np.searchsorted(self.values, means)
        beside = np.clip([after - 1, after], 0, self.values.size - 1)
        spreads = self.least_spreads[beside] - SLOPE * np.abs(self.values[beside] - means)
        return spreads.max(axis=0, initial=0.0) ** 2


NO_REPEATS = Repeats(np.empty(0), np.empty(0))


def commonest(places: Array, counts: Array, most: int) -> Array:
    """At most so many of these places, with the highest counts."""
    if places.size <= most:
        return places
    return np.sort(places[np.argpartition(counts[places], -most)[-most:]])


def find_repeats(
    values: Array, counts: Array, tied: Array, step: float, spacing: float, scale: float
) -> Repeats:
    """Those at the places ``tied`` among a column's distinct values, which are in order.

    If repeats with room about them are the rule, the grid is uneven, as that of ratios or of
    the logarithms of counts is. A cell is then as wide as its rows would be if they were spread
    out, but reaches no further than the next value. Otherwise a repeated value is a point mass,
    and has the cell of any other value: the step, or else the usual gap.
    """
    # Beyond each end the grid is taken to go on as it does just inside, so that a far point
    # mass there does not pass for a wide cell.
    gaps = np.diff(values)
    inside = 2 * gaps[[min(1, gaps.size - 1), max(gaps.size - 2, 0)]]
    gaps = np.concatenate([inside[:1], gaps, inside[1:]])
    room, total, own = np.minimum(gaps[tied], gaps[tied + 1]), counts.sum(), counts[tied]
    with_room = own * (room > 1.5 * step)
    if with_room.sum() - with_room.max() > (total - own.max()) / 2:
        # The bulk of a column's rows lies within five times its scale.
        widths = np.minimum(2 * room - step, scale * np.minimum(5 * own / total, 1.0))
    elif step:
        return NO_REPEATS
    else:
        widths = np.minimum(2 * room, spacing)
    chosen = commonest(np.flatnonzero(widths > step), own, _MOST_REPEATS)
    if not chosen.size:
        return NO_REPEATS
    values, halves = values[tied[chosen]], widths[chosen] / 2
    ramp = SLOPE * (values - values[values.size // 2])
    from_below = np.maximum.accumulate(halves + ramp) - ramp
    from_above = np.maximum.accumulate((halves - ramp)[::-1])[::-1] + ramp
    return Repeats(values, np.maximum(from_below, from_above))
