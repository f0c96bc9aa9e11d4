"""The bins of a histogram, which follow the step of rounded values.

The step that a fit allows for is not always the one that the eye sees. Means of three ratings
that were stored with two decimals are 1/3 apart, though on no exact grid; a few skipped items
put the means of four on a grid of 1/12; and a fit may have taken the values as exact.
"""

import numpy as np

from .._data.columns import distinct
from .._typing import Array

# A value is common if it repeats and has this share of a typical value's rows.
_MIN_RELATIVE_COUNT = 1 / 3
_MIN_SHARE_ON_GRID = 2 / 3  # of the rows, that the common values must hold
# How far a common value may lie from its grid point, in steps. Few values fall near some grid
# by chance, so they must fall nearer.
_MANY_VALUES, _MAX_OFFSET_OF_MANY, _MAX_OFFSET_OF_FEW = 8, 0.4, 0.15
# The visible step replaces the fit's only if it is this many times as wide.
_MIN_STEP_RATIO = 1.1


def bin_edges(x: Array, weights: Array, span: tuple[float, float], step: float) -> Array:
    """Return evenly spaced edges that cover ``span``, for values ``x`` with positive weights.

    ``x`` and ``weights`` have the shape (n_rows,), and ``step`` is the fit's rounding step, or
    0. If the values have a step, a bin is a whole number of steps wide and its edges lie midway
    between possible values, so that every bin holds equally many of those.
    """
    first, last = span
    width = (last - first or 1.0) / np.clip(2 * np.sqrt(weights.sum()), 10, 80)
    inside = (x >= first) & (x <= last)
    visible_step, point = _visible_grid(x[inside], weights[inside])
    if visible_step > _MIN_STEP_RATIO * step:
        step = visible_step
        first = point + step * np.rint((first - point) / step)
    if step:
        width = step * max(1, round(width / step))
        first -= step * (0.5 + 1e-6)
    edges = first + width * np.arange(2 + int((last - first) / width - 1e-9))
    edges[-1] = max(edges[-1], last)
    return edges


def _visible_grid(x: Array, weights: Array) -> tuple[float, float]:
    """Return the step and one point of an even grid near which most rows lie, or (0, 0).

    The grid is a straight line fitted to the common values, so it tolerates rare values between
    them and a second rounding. ``x`` and ``weights`` have the shape (n_rows,).
    """
    if not x.size:
        return 0.0, 0.0
    values, counts = distinct(x, weights)
    n_needed = max(2, min(3, values.size))
    if values.size < n_needed:
        return 0.0, 0.0
    # The count of the median row's value, capped so that a point mass or two do not set it.
    ascending = np.sort(counts)
    typical = ascending[ascending.cumsum().searchsorted(counts.sum() / 2)]
    is_common = counts >= max(1.5, _MIN_RELATIVE_COUNT * min(typical, ascending[-n_needed]))
    common = values[is_common]
    if (
        common.size < n_needed
        or counts[is_common].sum() < _MIN_SHARE_ON_GRID * counts.sum()
    ):
        return 0.0, 0.0
    gaps, offsets = np.diff(common), common - common[0]
    max_offset = _MAX_OFFSET_OF_MANY if common.size >= _MANY_VALUES else _MAX_OFFSET_OF_FEW
    # A second rounding can make one gap between neighbours twice as wide as another.
    for guess in (gaps[gaps < 2.5 * gaps.min()].mean(), gaps.min()):
        indices = np.append(0, np.rint(gaps / guess).cumsum())
        step, intercept = np.polyfit(indices, offsets, 1)
        if np.abs(offsets - intercept - step * indices).max() < max_offset * step:
            return float(step), float(common[0] + intercept)
    return 0.0, 0.0
