"""Decide how durations were rounded: down, to the nearest value, or up.

The search of a method for durations lists the ``possible_cells``, fits under each, and takes
the ``likeliest_rounding``.
"""

from collections.abc import Sequence

import numpy as np

from .._data.cells import Cells
from .._data.limits import Limits
from .._data.recording import ON_THE_GRID
from .._data.sample import Sample
from .._families.degeneracy import MINIMUM_COUNT
from .._search.maxima import Maximum
from .._typing import Array

# For each way of rounding, how far a value lies above the start of its cell, in steps.
SHIFTS = {"floor": 0.0, "nearest": 0.5, "ceil": 1.0}
# The log-likelihood that another way of rounding must gain to replace the commonest way.
_MIN_GAIN_OVER_FIRST_ROUNDING = 2.0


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


def likeliest_rounding(sample: Sample, maxima: Sequence[Maximum]) -> int:
    """Return the index of the way of rounding to take: 0, unless another is clearly likelier.

    ``maxima`` has the chosen maximum on ``sample`` under each way.
    """
    log_likelihoods = [sample.total * maximum.objective for maximum in maxima]
    log_likelihoods[0] += _MIN_GAIN_OVER_FIRST_ROUNDING
    return int(np.argmax(log_likelihoods))
