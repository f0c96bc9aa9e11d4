"""The ends of the uniforms. EM does not move them, so they are searched for from outside."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import posteriors
from ..._engine.runs import EMOptions, Runs
from ..._families.gaussian.family import Gaussian
from ..._families.parameters import join
from ..._families.uniform.family import WithNoise
from ..._search.maxima import Maximum, converge_runs
from ..._typing import Array
from .kernels import best_interval

Noisy = WithNoise[Gaussian]

_MAX_ROUNDS = 30


def excess_log_density(family: Noisy, params: Array) -> Array:
    """The log of the highest uniform's height over a quarter of the lowest Gaussian's peak."""
    peaks = family.base.peaks(params)
    return family.boxes(params).levels.max(axis=-1) - peaks.min(axis=-1) + math.log(4)


def looks_like_noise(family: Noisy, params: Array) -> Array:
    """Whether every uniform is at most a quarter as high as the lowest Gaussian's peak."""
    return excess_log_density(family, params) <= 0


def disjoint(family: Noisy, params: Array) -> Array:
    """Whether the intervals, which are in order, stay clear of each other."""
    lower, upper = family.boxes(params).corners
    return np.asarray((upper[..., :-1, 0] < lower[..., 1:, 0]).all(axis=-1))


def half_cells(sample: Sample, max_steps: int) -> Array:
    """How far a box reaches beyond its outermost value, along each axis.

    A box that ended on rounded values would hold one more of them than its length pays for.
    That is made up for in the columns whose range is under ``most_steps`` rounding steps.
    """
    scaling = sample.scaling
    spans = np.ptp(scaling.bounds[scaling.kept], axis=1) / scaling.scale
    return np.where(max_steps * scaling.step > spans, scaling.step / 2, 0.0)


def range_bounds(family: Noisy, sample: Sample) -> Array:
    """The bounding box, cut into equal disjoint intervals if there are several uniforms."""
    low, high = sample.rows_transposed.min(axis=1), sample.rows_transposed.max(axis=1)
    margin = np.where(low == high, np.sqrt(3 * family.base.floor), half_cells(sample, 4))
    edges = np.linspace(low - margin, high + margin, family.n_uniform + 1)
    bounds = np.stack([edges[:-1], edges[1:]], axis=-1)
    bounds[1:, :, 0] += 1e-9 * (edges[1] - edges[0])
    return bounds


def _min_side_lengths(family: Noisy, params: Array) -> Array:
    """The least length of a box along each axis: the paper's r_max."""
    gaussian = family.base
    assert gaussian.ratio is not None
    widest = gaussian.variances(params).max(axis=-2)
    return np.sqrt(12 * np.maximum(gaussian.ratio.least**2 * widest, gaussian.floor))


def add_margins(family: Noisy, params: Array) -> None:
    """For one feature, lengthen in place the intervals that are too short."""
    _, lower, upper, margins = family.boxes(params)
    margins[:] = (
        np.maximum(_min_side_lengths(family, params)[..., None] - upper + lower, 0) / 2
    )


def refine_ends(
    family: Noisy,
    sample: Sample,
    maximum: Maximum,
    options: EMOptions,
    score: Callable[[Maximum], float],
) -> Maximum:
    """Move pairs of faces to any data points, and refit, for as long as ``score`` gains."""
    faces = list(itertools.product(range(family.n_uniform), range(family.n_features)))
    # The best ends depend on the height, so small samples try a lower and a higher one.
    density_factors = (1.0, 0.6, 1.6) if sample.subsample is sample else (1.0,)
    n_without_gain, n_starts = 0, maximum.n_starts
    for u, axis in faces * _MAX_ROUNDS:
        starts = _starts_with_new_ends(
            family, sample, maximum.params, u, axis, density_factors
        )
        fits = (
            converge_runs(family, sample, Runs.start(np.array(starts)), options)
            if starts
            else []
        )
        fits = [fit for fit in fits if score(fit) > score(maximum) + 1e-9]
        maximum = max(fits, key=score, default=maximum)
        n_without_gain = 0 if fits else n_without_gain + 1
        if n_without_gain == len(faces):
            break
    maximum.n_starts = n_starts
    return maximum


def _log_density_without_box(family: Noisy, sample: Sample, params: Array, u: int) -> Array:
    """Each row's log-density under all parts but box ``u``."""
    without = params.copy()
    boxes = family.boxes(without)
    boxes.lower[u], boxes.upper[u] = 1e100, 2e100  # beyond every row
    log_others = np.empty(sample.n_rows, np.float32)
    for piece, out in posteriors(family, sample, without, 0):
        log_others[piece] = np.maximum(out[0], -1e6)
    return log_others


def _starts_with_new_ends(
    family: Noisy,
    sample: Sample,
    params: Array,
    u: int,
    axis: int,
    density_factors: tuple[float, ...],
) -> list[Array]:
    """Copies of ``params`` with new ends for box ``u`` along ``axis``."""
    boxes, log_others = (
        family.boxes(params),
        _log_density_without_box(family, sample, params, u),
    )
    (lower, upper), sides = boxes.corners, boxes.sides[u]
    share_observed = 1.0
    if sample.scaling.has_gaps:  # a row meets the box's marginal in what it has
        gaps = np.isnan(sample.recorded_transposed)
        log_others -= np.log(sides) @ gaps
        share_observed = ~gaps[axis] @ sample.counts / sample.total
    if axis:
        order = np.argsort(sample.rows_transposed[axis]).astype(np.int32)
    else:
        order = np.arange(sample.n_rows, dtype=np.int32)
    limits = join(np.append(-np.inf, upper[:, 0])[u], np.append(lower[:, 0], np.inf)[u + 1])
    shortest, padding = (
        _min_side_lengths(family, params)[axis],
        half_cells(sample, 100)[axis],
    )
    box = join(boxes.lower[u], boxes.upper[u])

    tried_ends, starts = {(boxes.lower[u, axis], boxes.upper[u, axis])}, []
    for factor in density_factors:
        weight = factor * boxes.weights[u]
        log_box_density = math.log(weight) - np.log(sides).sum()
        per_length = weight / sides[axis]
        rate = per_length * sample.total * share_observed
        low, high = best_interval(
            sample.columns,
            sample.weights,
            order,
            log_others,
            log_box_density,
            rate,
            axis,
            box,
            limits,
        )
        low, high = low - padding, high + padding
        if (low, high) in tried_ends or (sample.n_features > 1 and high - low < shortest):
            continue
        tried_ends.add((low, high))
        starts.append(start := params.copy())
        new_boxes = family.boxes(start)
        new_boxes.lower[u, axis], new_boxes.upper[u, axis] = low, high
        new_boxes.weights[u] = per_length * max(high - low, shortest)
        total = family.weights(start).sum()
        family.split(start).weights[:] /= total
        new_boxes.weights[:] /= total
        if sample.n_features == 1:
            add_margins(family, start)
    return starts
