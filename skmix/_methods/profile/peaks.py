"""Yao's rule, which reads the modes off the curve and takes the highest.

A maximum of the likelihood that the curve does not show is no candidate: a spike below the
grid's lower end, or a maximum that lies beneath a better fit of the same ratio.
"""

from collections.abc import Sequence

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import log_likelihood
from ..._engine.workers import Workers
from ..._search.maxima import Maximum, highest
from ..._typing import Array
from .curve import Curve


def modes_on_curve(
    curve: Curve, modes: Sequence[Maximum], sample: Sample, workers: Workers
) -> list[Maximum]:
    """Return those of the ``modes`` that the curve shows, the paper's choice first.

    The curve and the modes belong to ``sample.subsample``. Peaks are ranked by their height on
    all rows of ``sample``, which is what ``profile_`` reports.
    """
    family, subsample, options = curve.problem
    if family.n_components == 1:
        return list(modes)
    grid, slack = curve.grid, max(1e-7, options.tol)
    rated = [(family.spread_ratio(mode.params), mode) for mode in modes]
    if curve.never_rises:
        # A mode is a flat step of such a curve if no fit with a larger ratio is higher.
        steps = [
            mode
            for ratio, mode in rated
            if ratio >= grid[0]
            and (curve.objectives[grid > ratio] <= mode.objective + slack).all()
        ]
        return sorted(steps, key=lambda mode: -mode.objective)

    peaks = _interior_peaks(grid, curve.objectives)
    heights = curve.objectives[peaks]
    if peaks.size > 1 and subsample is not sample:
        heights = log_likelihood(family, sample, curve.params[peaks], workers)
    shown, edges = [], np.append(grid, np.inf)
    for peak in peaks[np.argsort(-heights, kind="stable")]:
        # The top of a peak lies between the two points beside it. If no mode is there, the
        # peak is a component that has collapsed onto a floor.
        tops = [
            mode
            for ratio, mode in rated
            if edges[peak - 1] < ratio < edges[peak + 1]
            and mode.objective >= curve.objectives[peak] - slack
        ]
        if tops:
            shown.append(highest(tops))
    return shown


def _interior_peaks(grid: Array, heights: Array) -> Array:
    """Return the indices of the points that are higher than their neighbours.

    A rise toward an end of the grid is no peak, unless that end is 1, which k cannot exceed.
    """
    beyond = -np.inf if grid[-1] == 1 else np.inf
    rise = np.diff(heights, prepend=np.inf, append=beyond)
    return np.flatnonzero((rise[:-1] > 0) & (rise[1:] <= 0))
