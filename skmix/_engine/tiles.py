"""The part of a pass over the data that every family shares.

A pass takes ``TILE`` rows at a time. A family writes log(weight x density) for each
component into a scratch array, ``normalize`` turns that into memberships, and the family
adds up its moments while the tile is still in the cache.
"""

import numpy as np

from .compiler import Array, helper
from .lanes import WIDTH, add_up, exp, if_less, load, log, spread, store

TILE = 256
# Stands for log(0), so that differences of log-densities are never NaN.
NEVER = -1e300
# Given to a pass in place of an output array, to ask for statistics.
NO_OUTPUT = np.empty((0, 0))
# Given to an M-step when no gradient is wanted.
NO_SLOPE = np.empty(0)


@helper
def padded(n_rows: int) -> int:
    """The least multiple of ``WIDTH`` that holds ``n_rows``."""
    return (n_rows + WIDTH - 1) // WIDTH * WIDTH


@helper
def scratch(n_lines: int) -> Array:
    """Room for ``n_lines`` numbers per row of a tile, each line aligned with the cache."""
    # The extra columns keep the lines from competing for the same cache sets.
    buffer = np.empty(n_lines * (TILE + 8) + 8)
    skip = (64 - np.int64(buffer.ctypes.data) % 64) // 8
    return buffer[skip : skip + buffer.size - 8].reshape((n_lines, TILE + 8))


@helper
def normalize(
    joint: Array, n_parts: int, weights: Array, first: int, size: int, out: Array
) -> float:
    """Turn log joint densities into weighted memberships; return the log-likelihood.

    If ``out`` has lines, its first gets the rows' log-densities and any others get the
    memberships.
    """
    log_likelihood = spread(0.0)
    for i in range(0, size, WIDTH):
        top = spread(NEVER)
        for j in range(n_parts):
            value = load(joint, (j, i))
            top = if_less(top, value, value, top)
        total = spread(0.0)
        for j in range(n_parts):
            value = exp(load(joint, (j, i)) - top)
            store(joint, (j, i), value)
            total += value
        weight = load(weights, first + i)
        log_density = top + log(total)
        log_likelihood += weight * log_density
        factor = weight / total
        for j in range(n_parts):
            store(joint, (j, i), load(joint, (j, i)) * factor)
        for j in range(out.shape[0]):
            store(out, (j, first + i), load(joint, (j - 1, i)) if j else log_density)
    return add_up(log_likelihood)


@helper
def line_sum(lines: Array, line: int, size: int) -> float:
    """The sum of the first ``size`` numbers of one line."""
    total = spread(0.0)
    for i in range(0, size, WIDTH):
        total += load(lines, (line, i))
    return add_up(total)
