"""What kind of solution an exponential fit has reached: section 5 of Seidel and Sevcikova."""

import itertools
from typing import Any

import numpy as np

from .._engine.compiler import Array
from .._engine.parallel import Workers
from .._engine.runs import Effort, Runs, climb
from .._engine.sample import Sample
from .._engine.search import Maximum
from .derivatives import derivatives
from .exponential import Exponential, homogeneous_objective

_CUBE = 1e-3  # half a side, relative to each parameter


def diagnose(
    model: Exponential, sample: Sample, maxima: list[Maximum], workers: Workers
) -> None:
    """Give each maximum the details that its entry in ``maxima_`` will have."""
    null = homogeneous_objective(model, sample, workers)
    for maximum in maxima:
        maximum.details = _details(model, sample, maximum, null)


def _details(
    model: Exponential, sample: Sample, maximum: Maximum, null: float
) -> dict[str, Any]:
    point, k = maximum.point, model.layout.n_components
    small = np.lexsort(model.layout.split(point)[1].T[::-1])[0]
    n_small = sum(
        sample.counts[piece][out[1:].argmax(axis=0) == small].sum()
        for piece, out in sample.posteriors(model, point, k)
    )
    summary = sample.summary
    if summary is not sample:  # the criteria need a stationary point of the rows they see
        point = climb(
            model, summary, Runs.start(point[None]), Effort(1, 1e-12, 1000)
        ).points[0]
    by_derivatives, by_cube = _criteria(model, summary, point)
    if abs(maximum.objective - null) < 1e-8:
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


def _criteria(model: Exponential, sample: Sample, point: Array) -> tuple[str, str]:
    weights, means = model.layout.split(point)
    k = weights.size
    units = np.append(np.minimum(weights[:-1], weights[-1] / k), means)
    if units.size > 500:
        return "undecided", "undecided"
    with np.errstate(all="ignore"):
        gradient, hessian, _ = derivatives(model, sample, point)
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
    moves = _CUBE * units * surface / np.abs(surface).max(axis=1, keepdims=True)
    moves = np.insert(moves, k - 1, -moves[:, : k - 1].sum(axis=1), axis=1)
    rise = max(sample.statistics(model, point + move)[-1] for move in moves)
    rise -= sample.statistics(model, point)[-1]
    return (
        by_derivatives,
        "saddle" if rise > 1e-10 else "maximum" if rise < 0 else "undecided",
    )
