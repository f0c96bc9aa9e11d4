"""The compiled search for the best pair of faces of a uniform box."""

import math

import numpy as np

from ..._compiled.compiler import kernel
from ..._typing import Array


@kernel
def best_interval(
    columns: Array,
    weights: Array,
    order: Array,
    log_others: Array,
    log_box_density: float,
    rate: float,
    axis: int,
    box: Array,
    limits: Array,
) -> tuple[float, float]:
    """The ends along ``axis`` that gain most, if the box keeps its height.

    A row inside gains log(1 + height / density of the other parts), and each unit of
    length costs ``rate``, the rows that it is expected to hold. That makes this a
    maximum-subarray problem, which one walk along ``order`` solves. The interval lies
    strictly within ``limits`` and overlaps the present one.
    """
    n_features = box.size // 2
    best_gain, low, high = -np.inf, box[axis], box[n_features + axis]
    gain, start, previous = -np.inf, low, low
    for i in order:
        x = columns[axis, i]
        inside = limits[0] < x < limits[1]
        for f in range(n_features):
            inside &= f == axis or not (
                columns[f, i] < box[f] or columns[f, i] > box[n_features + f]
            )
        if not inside:
            continue
        gain -= rate * (x - previous)
        if gain < 0 and x <= box[n_features + axis]:
            gain, start = 0.0, x
        log_odds = log_box_density - log_others[i]
        gain += weights[i] * (max(log_odds, 0.0) + math.log1p(math.exp(-abs(log_odds))))
        previous = x
        if gain > best_gain and x >= box[axis]:
            best_gain, low, high = gain, start, x
    return low, high
