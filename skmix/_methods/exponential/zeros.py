"""Decide which durations an exponential fit leaves out: exact zeros, and the trimmed ones.

``ExponentialMethod.prepare`` restores zeros and trims. ``ExponentialMethod.search`` calls
``fit_as_recorded`` with the plausible ways of rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._data.cells import Cells
from ..._data.recording import ON_THE_GRID
from ..._data.sample import Sample
from ..._families.degeneracy import MINIMUM_COUNT
from ..._families.exponential.family import Exponential
from ..._search.maxima import Maximum, not_collapsed
from ..._typing import Array
from ..rounding import likeliest_rounding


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
        return fits[likeliest_rounding(rows, [attempt.best for attempt in fits])]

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
