"""What a method must decide about durations: their zeros, their rounding, and trimming."""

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

# How far a value lies above the start of its cell, in steps.
SHIFTS = {"floor": 0.0, "nearest": 0.5, "ceil": 1.0}
_CLEARLY_LIKELIER = 2.0


class Attempt(NamedTuple):
    """The maxima under one reading of how the durations were recorded."""

    rows: Sample
    family: Exponential
    maxima: list[Maximum]
    best: Maximum


def zero_counts(sample: Sample) -> Array:
    """How many zeros each column has."""
    return np.array([sample.counts[x == 0].sum() for x in sample.recorded_transposed])


def restore_zeros(sample: Sample) -> bool:
    """Set stand-ins for 0 to 0, in place: a repeated least value far below the next.

    They come from adding a small number to avoid zeros, or from rounding error when a
    threshold is subtracted. Return whether any value was changed.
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


def without_zeros(sample: Sample, steps: Array) -> Array:
    """The counts, less those of rows with a 0 in a varying column that is not rounded."""
    return sample.counts * sample.recorded_transposed[
        (steps == 0) & ~sample.scaling.constant
    ].all(axis=0)


def cell_of(x: Array, step: float, rounding: str) -> tuple[float, float, float]:
    """The ``Cells`` of one column, whose values lie on a grid through the least of them."""
    shift = SHIFTS[rounding]
    part = (x.min() / step - shift) % 1
    whole = min(part, 1 - part) < ON_THE_GRID
    return step, step * (1.0 if whole else part), step * shift


def _readings(
    x: Array, counts: Array, step: float, rounding: str, matters: bool, truncated: bool
) -> list[tuple[float, float, float]]:
    """The ways in which one column may have been rounded, the commonest first.

    Under a true one the first cell holds a few rows and hardly any lie below it. If
    there is none, the step is small beside every mean, unless it is known that it ``matters``.
    """
    readings, plausible = [], []
    for name in SHIFTS if rounding == "auto" else [rounding]:
        _, width, shift = cell_of(x, step, name)
        index = np.rint((x - (width - step + shift)) / step)
        if truncated and width - step + shift < ON_THE_GRID * step and index.min() > 0:
            width, shift, index = step, width + shift, index - 1  # it was rounded, then cut
        first, below = counts[index == 0].sum(), counts[index < 0].sum()
        readings.append((step, width, shift))
        if first >= MINIMUM_COUNT - 1e-6 and below <= first / 10:
            plausible.append(readings[-1])
    if not plausible and (matters or x.min() < 0):
        return readings[:2]
    return list(dict.fromkeys(plausible)) or [(0.0, 0.0, 0.0)]


def possible_cells(sample: Sample, rounding: str, declared: bool) -> list[Cells]:
    """Each column's first reading, then each one's second if it has any, and so on."""
    scaling, columns = sample.scaling, []
    limits = scaling.limits or Limits.none(sample.n_features)
    truncated = (scaling.origin[scaling.kept] > 0) & ~np.isfinite(limits.low)
    for f, (x, step) in enumerate(zip(sample.recorded_transposed, scaling.step)):
        own = sample.measured[f] if step and scaling.incomplete else slice(None)
        # A detection limit hides the first cell, which would have shown that the step matters.
        matters = declared or bool((x <= limits.low[f]).any())
        arguments = x[own], sample.counts[own], step, rounding, matters, truncated[f]
        columns.append(_readings(*arguments) if step else [(0.0, 0.0, 0.0)])
    return [
        Cells(*np.array([own[min(i, len(own) - 1)] for own in columns]).T.copy())
        for i in range(max(map(len, columns)))
    ]


def fit_as_recorded(
    sample: Sample,
    readings: list[Cells],
    detected: bool,
    fit_with: Callable[[Sample, Cells], Attempt],
) -> Attempt:
    """Fit the durations under the likeliest reading of their rounding and their zeros.

    ``detected`` says that the rounding steps were not given.
    """
    steps, zeros = readings[0].step, zero_counts(sample)
    many = zeros >= MINIMUM_COUNT - 1e-6

    def fit(rows: Sample) -> Attempt:
        """Take the first reading, unless another is clearly likelier."""
        fits = [fit_with(rows, cells) for cells in readings]
        heights = [rows.total * attempt.best.objective for attempt in fits]
        heights[0] += _CLEARLY_LIKELIER
        return fits[int(np.argmax(heights))]

    # No density gives an exact 0 any chance, so such rows say nothing of the means.
    exact = (steps == 0) & ~sample.scaling.constant
    if not zeros[exact].any():
        return fit(sample)
    positive = without_zeros(sample, steps)
    if positive.sum() < 2:
        return fit(sample)
    if not (detected and many[exact].any()):
        _, _, maxima, best = at_face_value = fit(sample)
        if all(map(not_collapsed, maxima if many[exact].any() else [best])):
            return at_face_value
    return fit(sample.with_counts(positive))


def trim(sample: Sample, n_trim: int) -> Sample:
    """The sample without its smallest observations; rows are sized by their sums."""
    if not n_trim:
        return sample
    order = np.argsort(sample.rows_transposed.sum(axis=0), kind="stable")
    counts = sample.counts.copy()
    counts[order] = np.clip(counts[order].cumsum() - n_trim, 0.0, counts[order])
    return sample.with_counts(np.where(counts > 1e-9, counts, 0.0))
