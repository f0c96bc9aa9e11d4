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
    log_height: float,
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
    d = box.size // 2
    best, low, high = -np.inf, box[axis], box[d + axis]
    running, start, last = -np.inf, low, low
    for i in order:
        x = columns[axis, i]
        inside = limits[0] < x < limits[1]
        for f in range(d):
            inside &= f == axis or not (
                columns[f, i] < box[f] or columns[f, i] > box[d + f]
            )
        if not inside:
            continue
        running -= rate * (x - last)
        if running < 0 and x <= box[d + axis]:
            running, start = 0.0, x
        odds = log_height - log_others[i]
        running += weights[i] * (max(odds, 0.0) + math.log1p(math.exp(-abs(odds))))
        last = x
        if running > best and x >= box[axis]:
            best, low, high = running, start, x
    return low, high
