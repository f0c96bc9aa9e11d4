"""The compiled pass over the rows, for any family with a compiled log-density and moments.

``passes`` calls it from Python, and ``loop.advance`` from compiled runs. A pass takes a
*tile* of ``TILE`` rows at a time. The family writes log(weight x density) for each part, the
pass turns that into responsibilities, and the family adds up its moments while the tile is
still in the cache.

A family's ``compiled_pass`` is a named tuple, here called its layout. It has the fields
``n_parts``, ``n_features`` and ``n_moments``, and the methods ``log_joint``, ``add_moments``
and ``complete_statistics`` that are declared below.
"""

from typing import Any

import numpy as np

from .._compiled.arrays import view
from .._compiled.compiler import helper, kernel, method
from .._compiled.vectors import WIDTH, add_up, broadcast, exp, if_less, load, log, store
from .._typing import Array

TILE = 256  # rows that are processed together, few enough to stay in the cache
# The length of each row of a tile's buffers.
# The extra numbers keep the features of a tile from competing for the same cache sets.
STRIDE = TILE + 8
# Stands for log(0), so that differences of log-densities are never NaN.
LOG_ZERO = -1e300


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
    """Write log(weight x density) for a few rows; return False if ``factors`` are invalid.

    ``layout`` is a family's compiled E-step, which implements this. ``columns`` holds the rows
    transposed, shape (n_features, n_padded). The value of part j at the row
    ``columns[:, first + i]`` goes to ``joint[j, i]``, for each i below ``size``. ``joint`` has
    shape (n_parts, STRIDE), and ``work`` is scratch space of shape (n_features + 1, STRIDE).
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
    """Add the moments of the ``size`` rows from ``first`` on to ``statistics``.

    ``layout`` is a family's compiled E-step, which implements this. ``columns`` holds the rows
    transposed, shape (n_features, n_padded). ``responsibilities[j, i]`` is that of part j for
    row ``first + i``, times the row's weight. ``work`` is scratch space of shape
    (n_features + 1, STRIDE). The moments are the first ``n_moments`` entries of ``statistics``.
    """
    raise NotImplementedError


@method
def complete_statistics(layout: Any, statistics: Array) -> None:
    """Finish one run's ``statistics`` in place, once, after the last rows have been added.

    ``layout`` is a family's compiled E-step, which implements this.
    """
    raise NotImplementedError


def scratch_for(layout: Any) -> Array:
    """Return uninitialised flat working memory for ``layout``, a compiled E-step."""
    return np.empty((layout.n_parts + layout.n_features + 1) * STRIDE + 8)


@helper
def part_count(responsibilities: Array, j: int, size: int) -> float:
    """Return the sum of ``responsibilities[j, :size]``; ``size`` is a multiple of ``WIDTH``."""
    total = broadcast(0.0)
    for i in range(0, size, WIDTH):
        total += load(responsibilities, (j, i))
    return add_up(total)


@helper
def _normalize(joint: Array, weights: Array, first: int, size: int, out: Array) -> float:
    """Return a few rows' weighted log-likelihood, and turn ``joint`` into responsibilities.

    Parameters
    ----------
    joint : array of shape (n_parts, STRIDE)
        On entry, log(weight x density) for the ``size`` rows from ``first`` on. On exit,
        their responsibilities times the rows' weights.
    weights : array of shape (n_padded,)
        The weights of all rows.
    out : array of shape (0, 0), (1, n_padded) or (1 + n_parts, n_padded)
        At those rows, ``out[0]`` gets the mixture's log-densities and ``out[1:]`` the
        weighted responsibilities, if ``out`` has room for them.
    """
    n_parts, log_likelihood = joint.shape[0], broadcast(0.0)
    for i in range(0, size, WIDTH):
        max_log_joint = broadcast(LOG_ZERO)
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
    """Write one run's statistics over the rows ``start:stop`` to ``statistics``.

    Parameters
    ----------
    layout : named tuple
        A family's compiled E-step.
    factors : array of shape (n_factors,)
    columns : array of shape (n_features, n_padded)
        The rows, transposed, and then any marks of censoring.
    weights : array of shape (n_padded,)
    labels : float array of shape (n_padded,) or (0,)
        Unless empty, the part to which each row belongs entirely, or -1 for none. No density
        is then computed, and the log-likelihood is 0.
    scratch : array
        Scratch space from ``scratch_for``.
    statistics : array of shape (n_moments + 1,)
        Gets the moments and then the log-likelihood, which is NaN if ``factors`` are invalid.
    out : array of shape (0, 0), (1, n_padded) or (1 + n_parts, n_padded)
        Unless empty, ``out[0]`` gets the rows' log-densities and any ``out[1:]`` their
        weighted responsibilities. No moments are then taken, so ``statistics`` may have
        length 1.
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
    """Write each run's statistics over the rows ``start:stop`` to its row of ``statistics``.

    ``columns`` holds the rows transposed, shape (n_features, n_padded). The arguments are those
    of ``pass_over``, but ``factors``, ``labels`` and ``statistics`` have the runs along a first
    axis. ``out`` does not, so it is of use only for a single run.
    """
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
