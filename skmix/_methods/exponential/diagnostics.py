"""What kind of solution an exponential fit has reached: section 5 of Seidel and Sevcikova."""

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

_CUBE_HALF_SIDE = 1e-3  # half a side, relative to each parameter


def homogeneous_start(family: Exponential, sample: Sample) -> Array:
    """All components at the sample's mean: a fixed point of EM for exact durations."""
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
    """The log-likelihood per row of the best single exponential."""
    single = replace(family, n_components=1, fixed=None)
    start = Runs.start(homogeneous_start(single, sample))
    return float(
        run_em(single, sample, start, EMOptions(1, 1e-13, 200, workers)).objectives[0]
    )


def add_maximum_details(
    family: Exponential, sample: Sample, maxima: list[Maximum], workers: Workers
) -> None:
    """Give each maximum the details that its entry in ``maxima_`` will have."""
    null_objective = homogeneous_objective(family, sample, workers)
    for maximum in maxima:
        maximum.details = _maximum_details(family, sample, maximum, null_objective)


def _maximum_details(
    family: Exponential, sample: Sample, maximum: Maximum, null_objective: float
) -> dict[str, Any]:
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
    weights, means = family.split(params)
    n_components = weights.size
    units = np.append(np.minimum(weights[:-1], weights[-1] / n_components), means)
    if units.size > 500 or not family.has_compiled_loop:  # these take all as free and seen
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

    # Beyond a few parameters the grid is too large, and the Hessian's axes stand in.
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
