"""The compiled pass over the rows, for any family that has compiled its two halves.

A pass takes ``TILE`` rows at a time. The family writes log(weight x density) for each part,
the pass turns that into responsibilities, and the family adds up its moments while the
tile is still in the cache.

A family's ``compiled_pass`` is a named tuple, here called its layout. It has the fields
``n_parts``, ``n_features`` and ``n_moments``, and the three methods that are declared below.
"""

from typing import Any

import numpy as np

from .._compiled.arrays import view
from .._compiled.compiler import helper, kernel, method
from .._compiled.vectors import WIDTH, add_up, broadcast, exp, if_less, load, log, store
from .._typing import Array

TILE = 256
# The extra numbers keep the features of a tile from competing for the same cache sets.
STRIDE = TILE + 8
# Stands for log(0), so that differences of log-densities are never NaN.
NEVER = -1e300


@method
def log_joint(
    layout: Any,
    factors: Array,
    columns: Array,
    first: int,
    size: int,
    joint: Array,
    work: Array,
) -> bool:
    """Write each part's values to ``joint``, for ``size`` rows from ``first`` on.

    Return False if the parameters are invalid. ``work`` has a spare vector for each feature,
    and one more.
    """
    raise NotImplementedError


@method
def add_moments(
    layout: Any,
    factors: Array,
    columns: Array,
    first: int,
    size: int,
    responsibilities: Array,
    work: Array,
    statistics: Array,
) -> None:
    """Add the moments of those rows to ``statistics``."""
    raise NotImplementedError


@method
def complete_statistics(layout: Any, statistics: Array) -> None:
    """Do what is needed only once, after the last rows were added."""
    raise NotImplementedError


def scratch_for(layout: Any) -> Array:
    """The room that a pass needs."""
    return np.empty((layout.n_parts + layout.n_features + 1) * STRIDE + 8)


@helper
def part_count(responsibilities: Array, j: int, size: int) -> float:
    """The sum of the first ``size`` responsibilities of part ``j``."""
    total = broadcast(0.0)
    for i in range(0, size, WIDTH):
        total += load(responsibilities, (j, i))
    return add_up(total)


@helper
def _normalize(joint: Array, weights: Array, first: int, size: int, out: Array) -> float:
    """Turn log joint densities into weighted responsibilities; return the log-likelihood."""
    n_parts, log_likelihood = joint.shape[0], broadcast(0.0)
    for i in range(0, size, WIDTH):
        max_log_joint = broadcast(NEVER)
        for j in range(n_parts):
            value = load(joint, (j, i))
            max_log_joint = if_less(max_log_joint, value, value, max_log_joint)
        total = broadcast(0.0)
        for j in range(n_parts):
            value = exp(load(joint, (j, i)) - max_log_joint)
            store(joint, (j, i), value)
            total += value
        weight = load(weights, first + i)
        log_density = max_log_joint + log(total)
        log_likelihood += weight * log_density
        factor = weight / total
        for j in range(n_parts):
            store(joint, (j, i), load(joint, (j, i)) * factor)
        for j in range(out.shape[0]):
            store(out, (j, first + i), load(joint, (j - 1, i)) if j else log_density)
    return add_up(log_likelihood)


@helper
def pass_over(
    layout: Any,
    factors: Array,
    columns: Array,
    weights: Array,
    start: int,
    stop: int,
    labels: Array,
    scratch: Array,
    statistics: Array,
    out: Array,
) -> None:
    """Write the statistics of rows ``start:stop``, ending in NaN if ``factors`` are invalid.

    ``labels``, unless it is empty, says which part each row belongs to. If ``out`` is not
    empty, no moments are taken: ``out[0]`` gets the rows' log-densities, and any rest of it
    their responsibilities.
    """
    aligned = (64 - np.int64(scratch.ctypes.data) % 64) // 8
    joint = view(scratch, aligned, (layout.n_parts, STRIDE))
    work = view(scratch, aligned + joint.size, (layout.n_features + 1, STRIDE))
    for i in range(statistics.size):
        statistics[i] = 0.0
    for first in range(start, stop, TILE):
        size = min(TILE, stop - first)
        if labels.size:
            for j in range(layout.n_parts):
                for i in range(0, size, WIDTH):
                    difference = load(labels, first + i) - float(j)
                    store(
                        joint,
                        (j, i),
                        if_less(
                            difference * difference, 0.5, load(weights, first + i), 0.0
                        ),
                    )
        elif log_joint(layout, factors, columns, first, size, joint, work):
            statistics[-1] += _normalize(joint, weights, first, size, out)
        else:
            statistics[-1] = np.nan
            return
        if out.shape[0] == 0:
            add_moments(layout, factors, columns, first, size, joint, work, statistics)
    if out.shape[0] == 0:
        complete_statistics(layout, statistics)


@kernel
def pass_over_runs(
    layout: Any,
    factors: Array,
    columns: Array,
    weights: Array,
    start: int,
    stop: int,
    labels: Array,
    scratch: Array,
    statistics: Array,
    out: Array,
) -> None:
    """``pass_over`` for each run of a stack."""
    for run in range(factors.shape[0]):
        pass_over(
            layout,
            factors[run],
            columns,
            weights,
            start,
            stop,
            labels[run],
            scratch,
            statistics[run],
            out,
        )
