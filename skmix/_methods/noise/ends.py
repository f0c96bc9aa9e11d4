"""The ends of the uniforms' boxes: where they start, and how they are moved.

EM does not move the ends, so ``NoiseSearch`` moves them between runs with ``refine_ends``.
Everything is in standardised coordinates. The density of a box here includes its weight.
"""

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

Noisy = WithNoise[Gaussian]  # the family of Gaussians with uniform noise

_MAX_ROUNDS = 30  # the most times that ``refine_ends`` visits each pair of faces


def excess_log_density(family: Noisy, params: Array) -> Array:
    """Return log(density of the densest uniform / a quarter of the lowest Gaussian peak).

    Densities include their weights. A positive result means that a uniform is too dense to be
    noise. For a stack there is one number for each run.
    """
    peaks = family.base.peaks(params)
    return family.boxes(params).levels.max(axis=-1) - peaks.min(axis=-1) + math.log(4)


def looks_like_noise(family: Noisy, params: Array) -> Array:
    """Return whether every uniform's density is at most a quarter of the lowest Gaussian peak.

    Densities include their weights. For a stack there is one answer for each run.
    """
    return excess_log_density(family, params) <= 0


def disjoint(family: Noisy, params: Array) -> Array:
    """Return whether each uniform's interval ends before the next begins; also for a stack."""
    lower, upper = family.boxes(params).corners
    return np.asarray((upper[..., :-1, 0] < lower[..., 1:, 0]).all(axis=-1))


def half_cells(sample: Sample, max_steps: int) -> Array:
    """Return how far a uniform extends beyond its outermost value, shape (n_features,).

    The distance is half a rounding step in the columns whose range is under ``max_steps``
    steps, and 0 in the others. A uniform that ended on rounded values would hold one more of
    them than its length accounts for.
    """
    scaling = sample.scaling
    spans = np.ptp(scaling.bounds[scaling.kept], axis=1) / scaling.scale
    return np.where(max_steps * scaling.step > spans, scaling.step / 2, 0.0)


def range_bounds(family: Noisy, sample: Sample) -> Array:
    """Return the bounding box of the standardised rows, shape (n_uniform, n_features, 2).

    For several uniforms it is cut into equal disjoint intervals. It is widened along a constant
    or very coarsely rounded column.
    """
    low, high = sample.rows_transposed.min(axis=1), sample.rows_transposed.max(axis=1)
    margin = np.where(low == high, np.sqrt(3 * family.base.floor), half_cells(sample, 4))
    edges = np.linspace(low - margin, high + margin, family.n_uniform + 1)
    bounds = np.stack([edges[:-1], edges[1:]], axis=-1)
    bounds[1:, :, 0] += 1e-9 * (edges[1] - edges[0])
    return bounds


def _min_side_lengths(family: Noisy, params: Array) -> Array:
    """Return the least width of a uniform along each axis, (n_features,); also for a stack.

    The length is sqrt(12) x C x the largest Gaussian standard deviation, which is r_max in
    Remark 1 of Coretto and Hennig, or more if the floor on the variances requires it. C is the
    lower bound on the smallest over the largest standard deviation.
    """
    gaussian = family.base
    assert gaussian.ratio is not None
    widest = gaussian.variances(params).max(axis=-2)
    return np.sqrt(12 * np.maximum(gaussian.ratio.least**2 * widest, gaussian.floor))


def add_margins(family: Noisy, params: Array) -> None:
    """Widen each uniform's interval in ``params``, in place, to the least length allowed.

    The margin, which is added on both sides, is set to what is lacking, or to 0. This is for
    one feature, and for one run or a stack.
    """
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
    """Return the maximum reached by moving the uniforms' bounds while ``score`` improves.

    Each uniform's pair of bounds along each feature in turn moves to the best data values, and
    EM is run again. If no move helps, ``maximum`` itself is returned.
    """
    faces = list(itertools.product(range(family.n_uniform), range(family.n_features)))
    # The best ends depend on the box's density, so small samples also try two others.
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
    """Return each row's log-density under all parts but uniform ``u``, shape (n_rows,).

    The other weights are not renormalised. The result is float32, and at least -1e6.
    """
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
    """Return copies of ``params`` with the best new bounds for uniform ``u`` along ``axis``.

    Each of ``density_factors`` multiplies the uniform's density, and gives at most one copy,
    whose weights are adjusted to the new length. Bounds that repeat the present or earlier ones
    are skipped, and so, for several features, are sides that are too short. The list may be
    empty.
    """
    boxes, log_others = (
        family.boxes(params),
        _log_density_without_box(family, sample, params, u),
    )
    (lower, upper), sides = boxes.corners, boxes.sides[u]
    share_observed = 1.0
    if sample.scaling.has_gaps:  # a row has the box's marginal density in its features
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
