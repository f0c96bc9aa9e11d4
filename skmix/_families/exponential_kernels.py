"""The compiled E-step and M-step for mixtures of exponentials.

A point holds the weights and then the means. Statistics hold the counts, the total
durations, the counts of durations that ended, and the log-likelihood. If the rows are
flagged, the line after the features is 1 where a row is censored.

In a rounded column a value stands for a cell of width ``step``. The cell of 0 has width
``zero_step``: a whole step if values were floored, and half if rounded to the nearest.
"""

import math
from typing import Any

import numpy as np

from .._engine.compiler import Array, copy_into, helper, keep_alive, kernel, view
from .._engine.lanes import WIDTH, add_up, if_less, load, spread, store
from .._engine.tiles import NEVER, TILE, normalize, scratch
from .gaussian_kernels import EMPTY

# A component with no duration that ended has no finite best mean.
_LONGEST = 1e70


@helper
def _cell(mean: float, width: float, step: float) -> tuple[float, float]:
    """For a duration that ends in a cell: the log-density term, and its expected excess."""
    if step == 0:
        return -math.log(mean), 0.0
    z = width / mean
    excess = width * (0.5 - z / 12 if z < 1e-4 else 1 / z - 1 / math.expm1(z))
    return math.log(-math.expm1(-z) / step), excess


@kernel
def sweep(
    layout: Any,
    columns: Array,
    weights: Array,
    start: int,
    stop: int,
    point: Array,
    out: Array,
) -> Array:
    """The statistics of rows ``start:stop``, or their posterior if ``out`` has lines."""
    k, d, step, zero_step = layout
    statistics = np.zeros(point.size + k + 1)
    factors = np.empty(k + 5 * k * d)
    levels, terms = view(factors, 0, (k,)), view(factors, k, (k, d, 5))
    for j in range(k):
        levels[j] = math.log(point[j])
        valid = math.isfinite(levels[j])
        for f in range(d):
            mean = point[k + j * d + f]
            valid &= 0 < mean < np.inf
            terms[j, f, 0] = 1 / mean
            terms[j, f, 1], terms[j, f, 2] = _cell(mean, step[f], step[f])
            terms[j, f, 3], terms[j, f, 4] = terms[j, f, 1], terms[j, f, 2]
            if zero_step[f] < step[f]:
                terms[j, f, 3], terms[j, f, 4] = _cell(mean, zero_step[f], step[f])
        if not valid:
            statistics[-1], stop = -np.inf, start
    lines = scratch(k + 1)
    joint = view(lines, 0, lines.shape)  # its last line marks the durations that ended
    for first in range(start, stop, TILE):
        size = min(TILE, stop - first)
        for i in range(0, size, WIDTH):
            ended = spread(1.0)
            if columns.shape[0] > d:
                ended = ended - load(columns, (d, first + i))
            store(joint, (k, i), ended)
            for j in range(k):
                value = spread(levels[j])
                for f in range(d):
                    x = load(columns, (f, first + i)) - (step[f] - zero_step[f])
                    value += ended * if_less(x, 0.0, terms[j, f, 3], terms[j, f, 1])
                    value = value - if_less(x, 0.0, 0.0, x) * terms[j, f, 0]
                store(joint, (j, i), if_less(NEVER, value, value, NEVER))
        statistics[-1] += normalize(joint, k, weights, first, size, out)
        for j in range(k if out.shape[0] == 0 else 0):
            for f in range(d):
                count, events, total = spread(0.0), spread(0.0), spread(0.0)
                for i in range(0, size, WIDTH):
                    x = load(columns, (f, first + i)) - (step[f] - zero_step[f])
                    share, ended = load(joint, (j, i)), load(joint, (k, i))
                    excess = ended * if_less(x, 0.0, terms[j, f, 4], terms[j, f, 2])
                    total += share * (if_less(x, 0.0, 0.0, x) + excess)
                    count += share
                    events += share * ended
                statistics[k + j * d + f] += add_up(total)
                if f == 0:
                    statistics[j] += add_up(count)
                    statistics[point.size + j] += add_up(events)
    keep_alive(factors, lines)
    return statistics


@kernel
def maximize(
    model: Any, statistics: Array, point: Array, out: Array, slope: Array
) -> float:
    """Write the M-step into ``out``; return the log-likelihood at ``point``.

    ``slope``, unless it is empty, gets the gradient per row that the step implies.
    """
    copy_into(point, out)
    k, d = model.layout.n_components, model.layout.n_features
    total = 0.0
    for j in range(k):
        total += max(statistics[j], EMPTY)
    for j in range(k):
        out[j] = max(statistics[j], EMPTY) / total
        events = max(statistics[point.size + j], 1e-200)
        for f in range(d if statistics[j] >= EMPTY else 0):
            mean = statistics[k + j * d + f] / events
            out[k + j * d + f] = min(max(mean, model.floor[f]), _LONGEST)
    for i in range(slope.size):
        slope[i] = (out[i] - point[i]) / point[i]
        if i >= k:
            slope[i] *= statistics[point.size + (i - k) // d] / total / point[i]
    return statistics[-1]
