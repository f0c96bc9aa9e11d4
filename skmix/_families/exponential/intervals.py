"""Durations as intervals, and the E-step of exponentials on those intervals, in NumPy.

Each duration is exact or known to lie in an interval: its rounding cell, the stretch beyond a
limit or a censoring time, or, if it is missing, anywhere that could have been recorded. This
E-step serves all of those cases. ``IncompleteExponential`` fits with it, and ``Exponential``
uses it for small predictions. ``kernels`` has the compiled E-step.
"""

from typing import NamedTuple

import numpy as np

from ..._data.cells import Cells, cell_starts
from ..._data.limits import Limits
from ..._data.recording import ON_THE_GRID
from ..._typing import Array


class Intervals(NamedTuple):
    """The interval in which each duration lies. Each field has shape (n_features, n_rows)."""

    starts: Array
    widths: Array  # 0 for an exact duration, and infinite for one with no upper end
    # The log of the step by which a rounding cell's probability is divided to give a density; 0
    # for an exact, missing or censored duration.
    log_units: Array


def as_intervals(columns: Array, cells: Cells, limits: Limits) -> Intervals:
    """Return the interval in which each duration in ``columns`` is known to lie.

    ``columns`` has the features along its first axis, and then any marks of censoring. Both the
    durations and ``limits`` count from the origin.
    """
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
    """Return the true duration that separates the values at or beyond a limit from the rest.

    With ``upward`` it is the start of the first cell whose value is at least ``limit``, and
    otherwise the end of the last cell whose value is at most ``limit``. For an unrounded
    feature it is the limit. ``limit`` and the result have the shape (n_features, 1).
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
    """Return each component's sum of expected durations, weighted by the responsibilities.

    A duration is expected at the component's mean within its interval. ``means`` and the result
    have the shape (n_runs, n_components, n_features), and ``responsibilities``
    (n_runs, n_components, n_rows).
    """
    rates, totals = 1 / means, responsibilities @ intervals.starts.T
    for f, column in enumerate(intervals.widths):
        distinct, inverse = np.unique(column, return_inverse=True)
        totals[..., f] += (
            responsibilities * mean_within(rates[..., f, None], distinct)[..., inverse]
        ).sum(axis=-1)
    return totals
