"""Classify the solutions of an exponential fit, as in section 5.1.1 of Seidel and Sevcikova.

``ExponentialMethod.add_diagnostics`` calls this after the search. The homogeneous fit, a single
exponential, also serves the starts and the homogeneity test.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import log_likelihood, posteriors
from ..._engine.runs import EMOptions, Runs, run_em
from ..._engine.workers import SERIAL, Workers
from ..._families.derivatives import derivatives
from ..._families.exponential.family import Exponential
from ..._families.parameters import component_order
from ..._search.maxima import Maximum
from ..._typing import Array

# Half a side of the cube on which the likelihood is probed, relative to each parameter.
_CUBE_HALF_SIDE = 1e-3


def homogeneous_start(family: Exponential, sample: Sample) -> Array:
    """Return params with equal weights, and every component at the sample's mean.

    The mean is the total duration over the number of uncensored rows, and at least the floor.
    For exact durations these params are a fixed point of EM.
    """
    n_components, n_uncensored = (
        family.n_components,
        max(sample.total - sample.censored_weight, 1e-3),
    )
    means = np.maximum(sample.rows_transposed @ sample.counts / n_uncensored, family.floor)
    return np.concatenate(
        [np.full(n_components, 1 / n_components), *[means] * n_components]
    )


def homogeneous_objective(
    family: Exponential, sample: Sample, workers: Workers = SERIAL
) -> float:
    """Return the log-likelihood per row of the best single exponential, when standardised."""
    single = replace(family, n_components=1, fixed=None)
    start = Runs.start(homogeneous_start(single, sample))
    return float(
        run_em(single, sample, start, EMOptions(1, 1e-13, 200, workers)).objectives[0]
    )


def add_maximum_details(
    family: Exponential, sample: Sample, maxima: list[Maximum], workers: Workers
) -> None:
    """Set each maximum's ``details``, in place, to the diagnostics that ``maxima_`` shows."""
    null_objective = homogeneous_objective(family, sample, workers)
    for maximum in maxima:
        maximum.details = _maximum_details(family, sample, maximum, null_objective)


def _maximum_details(
    family: Exponential, sample: Sample, maximum: Maximum, null_objective: float
) -> dict[str, Any]:
    """Return the diagnostics of one maximum, by name.

    "kind" is "homogeneous" if its objective equals ``null_objective``, that of a single
    exponential, and otherwise "strict maximum", "saddle" or "undecided". "derivative_criterion"
    and "cube_criterion" are the verdicts behind that. "n_small" counts the rows that the Bayes
    rule gives to the component with the smallest mean.
    """
    params, subsample = maximum.params, sample.subsample
    smallest = component_order(family.split(params).means)[0]
    n_small = sum(
        sample.counts[rows] @ (out[1:].argmax(axis=0) == smallest)
        for rows, out in posteriors(family, sample, params, family.n_parts)
    )
    if subsample is not sample:  # the criteria need a zero gradient on the rows they see
        options = EMOptions(1, 1e-12, 1000)
        params = run_em(family, subsample, Runs.start(params), options).params[0]
    by_derivatives, by_cube = _local_maximum_criteria(family, subsample, params)
    if abs(maximum.objective - null_objective) < 1e-8:
        kind = "homogeneous"
    elif by_derivatives == by_cube == "maximum":
        kind = "strict maximum"
    else:
        kind = "saddle" if by_derivatives == "saddle" else "undecided"
    return {
        "kind": kind,
        "derivative_criterion": by_derivatives,
        "cube_criterion": by_cube,
        "n_small": round(float(n_small)),
    }


def _local_maximum_criteria(
    family: Exponential, sample: Sample, params: Array
) -> tuple[str, str]:
    """Return the verdicts of the derivative criterion and the cube criterion on ``params``.

    Each is "maximum", "saddle" or "undecided" (Seidel and Sevcikova, section 5.1.1). The first
    asks for a gradient near 0, and reads the sign of the Hessian's largest eigenvalue. The
    second compares the log-likelihood with its values on a small cube around ``params``. Both
    are "undecided" for over 500 free parameters, and with gaps, limits or known parameters.
    """
    weights, means = family.split(params)
    n_components = weights.size
    units = np.append(np.minimum(weights[:-1], weights[-1] / n_components), means)
    # The criteria assume that every parameter is free and every value observed.
    if units.size > 500 or not family.has_compiled_loop:
        return "undecided", "undecided"
    with np.errstate(all="ignore"):
        gradient, hessian, _ = derivatives(family, sample, params)
        gradient, hessian = gradient * units, hessian * np.outer(units, units)
    if not np.isfinite(hessian).all():
        return "undecided", "undecided"
    curvatures, axes = np.linalg.eigh(hessian)
    by_derivatives = "undecided"
    if np.abs(gradient).max() < 1e-4 * sample.total and abs(curvatures[-1]) > 1e-6:
        by_derivatives = "maximum" if curvatures[-1] < 0 else "saddle"

    # Beyond a few parameters the grid is too large, and only the Hessian's axes are probed.
    surface = np.vstack([axes.T, -axes.T])
    if units.size <= 5:
        grid = np.array(list(itertools.product((-1, 0, 1), repeat=units.size)))
        surface = np.vstack([surface, grid[grid.any(axis=1)]])
    offsets = _CUBE_HALF_SIDE * units * surface / np.abs(surface).max(axis=1, keepdims=True)
    offsets = np.insert(
        offsets, n_components - 1, -offsets[:, : n_components - 1].sum(axis=1), axis=1
    )
    at_center = log_likelihood(family, sample, params)
    max_gain = log_likelihood(family, sample, params + offsets).max() - at_center
    return (
        by_derivatives,
        "saddle" if max_gain > 1e-10 else "maximum" if max_gain < 0 else "undecided",
    )
