"""Durations as intervals, and the E-step of exponentials on those, in NumPy.

Each duration is exact or known to lie in an interval: its rounding cell, the stretch beyond a
limit or a censoring time, or, if it is missing, anywhere that could have been recorded. This
E-step serves all of those, and small predictions. ``kernels`` has the compiled one.
"""

from typing import NamedTuple

import numpy as np

from ..._data.limits import Limits
from ..._data.recording import ON_THE_GRID
from ..._typing import Array
from .recording import Cells


class Intervals(NamedTuple):
    """Where each duration lies. Each field has the shape (n_features, n_rows)."""

    starts: Array
    widths: Array  # 0 for an exact duration, and infinite for one with no upper end
    log_units: (
        Array  # a cell's probability is divided by its step, and this is the log of that
    )


def cell_starts(columns: Array, cells: Cells) -> tuple[Array, Array, Array]:
    """Return the start of each value's cell, whether that is the first cell, and who has ended.

    ``columns`` has the features and then any marks of censoring. The first two results have the
    shape (n_features, n_rows). The last is 1 for a row that is not censored, shape (n_rows,).
    """
    n_features, (step, zero_step, shift) = cells.step.size, np.array(cells)[..., None]
    uncensored = 1 - columns[n_features:].sum(axis=0)
    starts = columns[:n_features] - uncensored * shift
    return np.maximum(starts, 0.0), starts < zero_step - step / 2, uncensored


def as_intervals(columns: Array, cells: Cells, limits: Limits) -> Intervals:
    """Return the interval of each duration. ``limits`` count from the origin, as those do."""
    x, (starts, in_first_cell, uncensored) = (
        columns[: cells.step.size],
        cell_starts(columns, cells),
    )
    step, zero_step, _ = np.array(cells)[..., None]
    low, high, _, longest = np.array(limits)[..., None]
    below, above = (x <= low) & (uncensored > 0), x >= high
    ends = starts + np.where(in_first_cell, zero_step, step)
    if limits.censors.any():
        ends = np.where(below, _cell_edge(cells, low, upward=False), ends)
        starts = np.where(above, _cell_edge(cells, high, upward=True), starts)
    open_ended = np.isnan(x) | above | (uncensored == 0)
    starts = np.where(np.isnan(x) | below, 0.0, starts)
    widths = np.where(open_ended, longest, np.minimum(ends, longest)) - starts
    units = np.where(open_ended | below | (step == 0), 1.0, step)
    return Intervals(starts, np.maximum(widths, 0.0), np.log(units))


def _cell_edge(cells: Cells, limit: Array, upward: bool) -> Array:
    """Return where the durations end whose recorded value is at or beyond a limit.

    ``limit`` and the result have the shape (n_features, 1).
    """
    step, zero_step, _ = np.array(cells)[..., None]
    unit = np.where(step, step, 1.0)
    position = (limit - cells.least[:, None]) / unit
    index = (
        np.ceil(position - ON_THE_GRID) - 1 if upward else np.floor(position + ON_THE_GRID)
    )
    return np.where(step, np.maximum(zero_step + index * unit, 0.0), limit)


def log_mass(rates: Array, widths: Array) -> Array:
    """Return the log of the probability that an exponential duration is below ``widths``."""
    return np.log(-np.expm1(-rates * widths))


def mean_within(rates: Array, widths: Array) -> Array:
    """Return the mean of an exponential duration, given that it is below ``widths``."""
    z = np.clip(rates * widths, 1e-300, 700)
    return np.where(z < 1e-4, z / 2 - z**2 / 12, 1 - z / np.expm1(z)) / rates


def interval_log_joint(
    weights: Array, means: Array, intervals: Intervals, longest: Array
) -> Array:
    """Return log(weight x likelihood), of shape (n_runs, n_components, n_rows).

    ``weights`` has the shape (n_runs, n_components), and ``means`` a further axis for the
    features. Only durations up to ``longest``, of shape (n_features,), were recorded.
    """
    starts, widths, log_units = intervals
    rates = 1 / means
    log_constants = np.log(weights) - log_mass(rates, longest).sum(axis=-1)
    joint = (
        log_constants[..., None]
        - rates @ starts
        + np.log(rates) @ (widths == 0)
        - log_units.sum(axis=0)
    )
    for f in np.flatnonzero(widths.any(axis=1)):
        distinct, inverse = np.unique(widths[f], return_inverse=True)
        log_masses = np.where(distinct, log_mass(rates[..., f, None], distinct), 0.0)
        joint += log_masses[..., inverse]
    return joint


def expected_totals(means: Array, intervals: Intervals, responsibilities: Array) -> Array:
    """Return each component's expected total duration, in the shape of ``means``.

    That is (n_runs, n_components, n_features); ``responsibilities`` have rows on the last axis.
    """
    rates, totals = 1 / means, responsibilities @ intervals.starts.T
    for f, column in enumerate(intervals.widths):
        distinct, inverse = np.unique(column, return_inverse=True)
        totals[..., f] += (
            responsibilities * mean_within(rates[..., f, None], distinct)[..., inverse]
        ).sum(axis=-1)
    return totals
