"""Apply the definition of a spurious component to Weibulls.

The search calls this through ``Weibull.check_degeneracy``. A component is narrow if its
durations, or their logarithms, vary far less than those of the others. Only rows that are not
censored support it.
"""

import numpy as np

from ..._data.sample import Sample
from ..._engine.model import REGULAR, Degeneracy, Model
from ..._engine.passes import posteriors
from ..._typing import Array
from ..degeneracy import (
    COLLAPSED,
    MAX_EMPTY_COUNT,
    MIN_REPEATED_SHARE,
    MINIMUM_COUNT,
    is_far_narrower,
    spurious_reason,
)
from .step import MAX_SHAPE


def check_degeneracy(
    model: Model, sample: Sample, params: Array, shapes: Array, spreads: Array
) -> Degeneracy:
    """Return what is wrong with a maximum's first spurious component, or ``REGULAR``.

    ``shapes`` and the standard deviations ``spreads`` are those of ``params``, and have the
    shape (n_components, n_features).
    """
    weights = params[: model.n_components]
    occupied = np.flatnonzero(weights * sample.total > MAX_EMPTY_COUNT)
    if (shapes[occupied] >= MAX_SHAPE)[:, ~sample.scaling.constant].any():
        return Degeneracy(COLLAPSED, collapsed=True)
    if occupied.size < 2:
        return REGULAR
    # The standard deviation of a Weibull's logarithm is proportional to 1 / shape.
    log_spreads = np.log(np.hstack([spreads, 1 / shapes]))
    ratios = {}
    for j in occupied.tolist():
        others = occupied[occupied != j]
        typical = np.average(log_spreads[others], axis=0, weights=weights[others])
        if is_far_narrower(ratio := float(np.exp((log_spreads[j] - typical).min()))):
            ratios[j] = ratio
    if not ratios:
        return REGULAR
    ended = sample.uncensored_counts
    pieces = posteriors(model, sample, params, model.n_components)
    events = np.hstack([out[1:] for _, out in pieces]) * ended
    for j, ratio in ratios.items():
        repeated = _rests_on_a_repeated_value(sample, events[j])
        if reason := spurious_reason(ratio, events[j].sum(), MINIMUM_COUNT, repeated):
            return Degeneracy(reason)
    return REGULAR


def _rests_on_a_repeated_value(sample: Sample, events: Array) -> bool:
    """Return whether most of a component's events share one value of an unrounded column.

    ``events``, of shape (n_rows,), is the weight that each uncensored row gives the component.
    """
    least_count = max(MIN_REPEATED_SHARE * events.sum(), 1.5)
    if sample.max_tie_count <= least_count:
        return False
    unrounded = (sample.scaling.step == 0) & ~sample.scaling.constant
    return any(
        np.bincount(np.unique(x, return_inverse=True)[1], events).max() > least_count
        for x in sample.rows_transposed[unrounded]
    )
