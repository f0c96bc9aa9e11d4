"""Decide how durations were recorded: their zeros, their rounding, and any trimming.

``ExponentialMethod.prepare`` restores zeros and trims. ``ExponentialMethod.search`` lists the
plausible ways of rounding, and fits under each.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._data.limits import Limits
from ..._data.recording import ON_THE_GRID
from ..._data.sample import Sample
from ..._families.degeneracy import MINIMUM_COUNT
from ..._families.exponential.family import Exponential
from ..._families.exponential.recording import Cells
from ..._search.maxima import Maximum, not_collapsed
from ..._typing import Array

# For each way of rounding, how far a value lies above the start of its cell, in steps.
SHIFTS = {"floor": 0.0, "nearest": 0.5, "ceil": 1.0}
# The log-likelihood that another way of rounding must gain to replace the commonest way.
_MIN_GAIN_OVER_FIRST_ROUNDING = 2.0


class RoundingFit(NamedTuple):
    """The maxima under one assumption about how the durations were recorded."""

    rows: Sample  # the rows that were fitted, perhaps without those that have a 0
    family: Exponential  # whose ``cells`` are the assumed rounding
    maxima: list[Maximum]
    best: Maximum


def zero_counts(sample: Sample) -> Array:
    """Return the total weight of the zeros in each column, shape (n_features,)."""
    return np.array([sample.counts[x == 0].sum() for x in sample.recorded_transposed])


def restore_zeros(sample: Sample) -> bool:
    """Set values that stand for 0 to 0, in place, and return whether there were any.

    Such values are slightly negative, or are a repeated least value under a twentieth of the
    next. They come from rounding error when a threshold is subtracted, or from adding a small
    number to avoid zeros.
    """
    changed = False
    for x, step, (values, counts) in zip(
        sample.recorded_transposed, sample.scaling.step, sample.ties
    ):
        just_below = (x < 0) & (x > (-ON_THE_GRID * step if step else -np.inf))
        x[just_below], changed = 0.0, changed or bool(just_below.any())
        if counts.max(initial=0) >= MINIMUM_COUNT and 0 < (
            least := np.nanmin(x)
        ) >= values.min() * (1 - 1e-9):
            at_least = x == least
            repeated = sample.counts[at_least].sum() >= MINIMUM_COUNT
            if repeated and 20 * least < x.min(where=x > least, initial=np.inf) < np.inf:
                x[at_least], changed = 0.0, True
    return changed


def counts_without_zeros(sample: Sample, steps: Array) -> Array:
    """Return the rows' counts, with 0 for each row that has an exact 0; shape (n_rows,).

    Zeros in constant or rounded columns do not count. ``steps`` has each feature's rounding
    step, or 0.
    """
    return sample.counts * sample.recorded_transposed[
        (steps == 0) & ~sample.scaling.constant
    ].all(axis=0)


def cell_of(x: Array, step: float, rounding: str) -> tuple[float, float, float]:
    """Return the (step, zero_step, shift) of ``Cells`` for one column, under ``rounding``.

    The values ``x`` lie on a grid of this ``step`` through the least of them. ``rounding`` is a
    key of ``SHIFTS``.
    """
    shift = SHIFTS[rounding]
    fraction = (x.min() / step - shift) % 1
    is_full_step = min(fraction, 1 - fraction) < ON_THE_GRID
    return step, step * (1.0 if is_full_step else fraction), step * shift


def _plausible_column_cells(
    x: Array, counts: Array, step: float, rounding: str, step_matters: bool, truncated: bool
) -> list[tuple[float, float, float]]:
    """Return a (step, zero_step, shift) for each way one column may have been rounded.

    The commonest way comes first. A way is plausible if its first cell holds a few rows and
    hardly any lie below that cell. If none is, the step is small beside every mean, and the
    result is [(0, 0, 0)], for exact values. But if ``step_matters``, or a value is negative,
    the result is then the first two ways that were tried.

    ``x`` and ``counts`` have the shape (n_rows,). ``truncated`` says that the origin is a lower
    truncation.
    """
    candidates, plausible = [], []
    for name in SHIFTS if rounding == "auto" else [rounding]:
        _, width, shift = cell_of(x, step, name)
        index = np.rint((x - (width - step + shift)) / step)
        if truncated and width - step + shift < ON_THE_GRID * step and index.min() > 0:
            width, shift, index = step, width + shift, index - 1  # it was rounded, then cut
        n_in_first, n_below = counts[index == 0].sum(), counts[index < 0].sum()
        candidates.append((step, width, shift))
        if n_in_first >= MINIMUM_COUNT - 1e-6 and n_below <= n_in_first / 10:
            plausible.append(candidates[-1])
    if not plausible and (step_matters or x.min() < 0):
        return candidates[:2]
    return list(dict.fromkeys(plausible)) or [(0.0, 0.0, 0.0)]


def possible_cells(sample: Sample, rounding: str, declared: bool) -> list[Cells]:
    """Return the plausible ways in which ``sample`` was rounded, the commonest first.

    Item i has each column's i-th way, or its last if it has fewer, in standardised coordinates.
    ``declared`` says that the user gave the steps or the way of rounding, so that no step may
    be ignored.
    """
    scaling, columns = sample.scaling, []
    limits = scaling.limits or Limits.none(sample.n_features)
    truncated = (scaling.origin[scaling.kept] > 0) & ~np.isfinite(limits.low)
    for f, (x, step) in enumerate(zip(sample.recorded_transposed, scaling.step)):
        measured = sample.measured[f] if step and scaling.incomplete else slice(None)
        # A detection limit hides the first cell, which would have shown that the step matters.
        step_matters = declared or bool((x <= limits.low[f]).any())
        arguments = (
            x[measured],
            sample.counts[measured],
            step,
            rounding,
            step_matters,
            truncated[f],
        )
        columns.append(_plausible_column_cells(*arguments) if step else [(0.0, 0.0, 0.0)])
    return [
        Cells(*np.array([column[min(i, len(column) - 1)] for column in columns]).T.copy())
        for i in range(max(map(len, columns)))
    ]


def fit_as_recorded(
    sample: Sample,
    candidate_cells: list[Cells],
    steps_detected: bool,
    fit_with: Callable[[Sample, Cells], RoundingFit],
) -> RoundingFit:
    """Return the fit under the likeliest of ``candidate_cells``, with or without exact zeros.

    Rows with a 0 in an unrounded column are left out if a component collapses on them. They are
    left out at once if they are many and ``steps_detected``, which says that the user gave no
    rounding steps. They always stay if fewer than two rows would remain. ``fit_with(rows,
    cells)`` makes one fit.
    """
    steps, zeros = candidate_cells[0].step, zero_counts(sample)
    many_zeros = zeros >= MINIMUM_COUNT - 1e-6

    def fit(rows: Sample) -> RoundingFit:
        """Return the fit under the first of the cells, unless another is clearly likelier."""
        fits = [fit_with(rows, cells) for cells in candidate_cells]
        log_likelihoods = [rows.total * attempt.best.objective for attempt in fits]
        log_likelihoods[0] += _MIN_GAIN_OVER_FIRST_ROUNDING
        return fits[int(np.argmax(log_likelihoods))]

    # No density gives an exact 0 any chance, so such rows say nothing of the means.
    exact = (steps == 0) & ~sample.scaling.constant
    if not zeros[exact].any():
        return fit(sample)
    nonzero_counts = counts_without_zeros(sample, steps)
    if nonzero_counts.sum() < 2:
        return fit(sample)
    if not (steps_detected and many_zeros[exact].any()):
        _, _, maxima, best = with_zeros = fit(sample)
        if all(map(not_collapsed, maxima if many_zeros[exact].any() else [best])):
            return with_zeros
    return fit(sample.with_counts(nonzero_counts))


def trim(sample: Sample, n_trim: int) -> Sample:
    """Return ``sample`` without its ``n_trim`` smallest observations, by the rows' sums."""
    if not n_trim:
        return sample
    order = np.argsort(sample.rows_transposed.sum(axis=0), kind="stable")
    counts = sample.counts.copy()
    counts[order] = np.clip(counts[order].cumsum() - n_trim, 0.0, counts[order])
    return sample.with_counts(np.where(counts > 1e-9, counts, 0.0))
