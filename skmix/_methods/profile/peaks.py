"""Yao's rule, which reads the modes off the profile curve and takes the highest.

``ProfileMethod`` uses it under ``selection="likelihood"``. A maximum of the likelihood that the
curve does not show is no candidate: a spike below the grid's lower end, or a maximum that lies
beneath a better fit of the same ratio.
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
    """Return those ``modes`` that show in the profile likelihood ``curve``, highest first.

    A mode shows as an interior peak, or as a flat step if the curve is non-increasing. The
    curve and the modes belong to ``sample.subsample``. Peaks are ranked by their log-likelihood
    on all rows of ``sample``, which is what ``profile_`` reports.
    """
    family, subsample, options = curve.problem
    if family.n_components == 1:
        return list(modes)
    grid, slack = curve.grid, max(1e-7, options.tol)
    with_ratios = [(family.spread_ratio(mode.params), mode) for mode in modes]
    if curve.is_non_increasing:
        # A mode is a flat step of such a curve if no fit with a larger ratio is higher.
        on_flat_steps = [
            mode
            for ratio, mode in with_ratios
            if ratio >= grid[0]
            and (curve.objectives[grid > ratio] <= mode.objective + slack).all()
        ]
        return sorted(on_flat_steps, key=lambda mode: -mode.objective)

    peaks = _interior_peaks(grid, curve.objectives)
    peak_objectives = curve.objectives[peaks]
    if peaks.size > 1 and subsample is not sample:
        peak_objectives = log_likelihood(family, sample, curve.params[peaks], workers)
    shown, edges = [], np.append(grid, np.inf)
    for peak in peaks[np.argsort(-peak_objectives, kind="stable")]:
        # The top of a peak lies between the two points beside it. If no mode is there, the
        # peak is a component that has collapsed onto a floor.
        at_peak = [
            mode
            for ratio, mode in with_ratios
            if edges[peak - 1] < ratio < edges[peak + 1]
            and mode.objective >= curve.objectives[peak] - slack
        ]
        if at_peak:
            shown.append(highest(at_peak))
    return shown


def _interior_peaks(grid: Array, objectives: Array) -> Array:
    """Return the indices of the points that are higher than their neighbours.

    A rise toward an end of the grid is no peak, unless that end is 1, since ``grid`` holds
    ratios of the smallest to the largest standard deviation.
    """
    beyond = -np.inf if grid[-1] == 1 else np.inf
    differences = np.diff(objectives, prepend=np.inf, append=beyond)
    return np.flatnonzero((differences[:-1] > 0) & (differences[1:] <= 0))
