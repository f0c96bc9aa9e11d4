"""Test whether the hazard rises anywhere, which it does in no mixture of exponentials.

``ExponentialMethod.add_diagnostics`` warns if it does. Under a rising hazard the cumulative
count of uncensored durations, against the total time on test, is not concave. The statistic is
its greatest distance below its least concave majorant. A single exponential is the mixture for
which that distance tends to be largest.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from ..._data.cells import Cells
from ..._data.sample import Sample
from ..._typing import Array

# For the distance times the square root of the number of uncensored rows. One exponential
# sample in a thousand exceeds it.
_CRITICAL_VALUE = 2.0
# A distance of this share of the rows is ignored, however large the sample.
_TOLERATED_DISTANCE = 0.02


def has_rising_hazard(sample: Sample, cells: Cells, trimmed: bool) -> bool:
    """Return whether the hazard of any column rises significantly with time.

    ``trimmed`` says that the smallest rows were left out. The result is False where the test
    does not apply: with gaps or limits, or with censoring of several features.
    """
    if sample.scaling.incomplete:
        return False  # what was left out can make the hazard of the rest rise
    sample = sample.subsample
    if sample.censored is not None and sample.n_features > 1:
        return False  # it is not known which of a censored row's durations were cut short
    uncensored = np.ones(sample.n_rows) if sample.censored is None else 1 - sample.censored
    events = sample.counts * uncensored
    for x, detected_step, step, _, shift in zip(
        sample.rows_transposed, sample.scaling.step, *cells
    ):
        times = x + uncensored * (step - shift)  # the end of the cell
        # Unless values are rounded, unequal weights count by Kish's effective sample size.
        effective_size = (
            events.sum()
            if detected_step
            else events.sum() ** 2 / (events @ events + 1e-300)
        )
        distance = _distance_to_concave_majorant(times, sample.counts, events, trimmed)
        if (distance - _TOLERATED_DISTANCE) * np.sqrt(effective_size) > _CRITICAL_VALUE:
            return True
    return False


def _distance_to_concave_majorant(
    times: Array, counts: Array, events: Array, trimmed: bool
) -> float:
    """Return how far the cumulative events fall below their least concave majorant.

    The events are accumulated against the total time on test, and the greatest distance is
    given as a share of all events. ``times``, ``counts`` and ``events`` have the shape
    (n_rows,); ``events`` is ``counts`` with 0 for censored rows. If ``trimmed``, time counts
    from the least of ``times`` rather than from 0.
    """
    times, inverse = np.unique(times.round(12), return_inverse=True)
    at_risk = np.bincount(inverse, counts)[::-1].cumsum()[::-1]
    exposures = at_risk * np.diff(times, prepend=times[0] if trimmed else 0.0)
    exposed = exposures > 0
    if not exposed.any():
        return 0.0
    exposures, n_events = exposures[exposed], np.bincount(inverse, events)[exposed]
    # The time on test up to a censored row is added to that of the next events. Alone, the part
    # of a rounding cell before a censoring time would seem to have no hazard.
    next_event = np.append(0, np.cumsum(n_events[:-1] > 0))
    exposures, n_events = (np.bincount(next_event, each) for each in (exposures, n_events))
    hazards = isotonic_regression(
        n_events / exposures, weights=exposures, increasing=False
    ).x
    return float((hazards * exposures - n_events).cumsum().max() / (events.sum() + 1e-300))
