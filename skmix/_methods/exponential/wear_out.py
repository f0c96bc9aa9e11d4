"""Whether the hazard rises anywhere, which it does in no mixture of exponentials.

Against the total time on test, the count of ended durations is then not concave. The
statistic is its greatest distance below its least concave majorant. A single exponential is
the mixture for which that tends to be largest.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from ..._data.sample import Sample
from ..._families.exponential.recording import Cells
from ..._typing import Array

# In units of the square root of the count. One exponential sample in a thousand exceeds it.
_CRITICAL = 2.0
_TOLERATED = 0.02  # a departure of this share of the rows is let pass


def wears_out(sample: Sample, cells: Cells, trimmed: bool) -> bool:
    """Whether that is so in any column."""
    if sample.scaling.incomplete:
        return False  # what was left out can make the hazard of the rest rise
    sample = sample.subsample
    if sample.censored is not None and sample.n_features > 1:
        return False  # it is not known which of a censored row's durations were cut short
    ended = np.ones(sample.n_rows) if sample.censored is None else 1 - sample.censored
    events = sample.counts * ended
    for x, rounded, step, _, shift in zip(
        sample.rows_transposed, sample.scaling.step, *cells
    ):
        times = x + ended * (step - shift)  # the end of the cell
        # Unless values are rounded, a heavy one stands for fewer than its weight says.
        size = events.sum() if rounded else events.sum() ** 2 / (events @ events + 1e-300)
        shortfall = _shortfall(times, sample.counts, events, trimmed)
        if (shortfall - _TOLERATED) * np.sqrt(size) > _CRITICAL:
            return True
    return False


def _shortfall(times: Array, counts: Array, events: Array, trimmed: bool) -> float:
    """The statistic, as a share of the ended durations."""
    times, places = np.unique(times.round(12), return_inverse=True)
    at_risk = np.bincount(places, counts)[::-1].cumsum()[::-1]
    exposures = at_risk * np.diff(times, prepend=times[0] if trimmed else 0.0)
    exposed = exposures > 0
    if not exposed.any():
        return 0.0
    exposures, ended = exposures[exposed], np.bincount(places, events)[exposed]
    falling = isotonic_regression(ended / exposures, weights=exposures, increasing=False).x
    return float((falling * exposures - ended).cumsum().max() / (events.sum() + 1e-300))
