"""The compiled search for the best pair of opposite faces of a box, for ``refine_ends``."""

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
    """Return the (low, high) ends of a uniform's box along ``axis`` that fit the rows best.

    The box keeps its density. A row inside gains log(1 + the box's density / that of the other
    parts), and each unit of length costs ``rate``. That is a maximum-subarray problem, which
    one walk over the sorted rows solves (Kadane's algorithm). The new ends are data values, and
    the new interval overlaps the present one. If no row qualifies, the present ends are
    returned. No argument is written to.

    Parameters
    ----------
    columns : ndarray of shape (n_features, n_padded_rows)
        The standardised rows, transposed. A NaN in another feature counts as inside the box.
    weights : ndarray of shape (n_padded_rows,)
        The rows' counts.
    order : ndarray of shape (n_rows,)
        The indices that sort the rows along ``axis``.
    log_others : ndarray of shape (n_rows,)
        Each row's log-density under all other parts.
    log_box_density : float
        The log of the box's weight over its volume.
    rate : float
        The number of rows that the box is expected to hold per unit of length.
    box : ndarray of shape (2 * n_features,)
        The present lower corner, and then the upper.
    limits : ndarray of shape (2,)
        Only rows strictly between these values along ``axis`` are considered.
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
