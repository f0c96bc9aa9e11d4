"""The compiled E-step and M-step for Gaussians, with or without uniform boxes.

A point holds, in this order: the weights of the Gaussians and then of the boxes; the
means; the covariances, as diagonals or as whole matrices; and for each box its lower
corner, its upper corner and a margin that is added on every side. Statistics have the
same layout, with counts, first and second moments about the current means in the first
three places, and the log-likelihood appended.
"""

import math
from typing import Any

import numpy as np

from .._engine.compiler import Array, copy_into, helper, keep_alive, kernel, view
from .._engine.lanes import WIDTH, add_up, if_less, load, spread, store
from .._engine.tiles import NEVER, TILE, line_sum, normalize, scratch
from .matrices import gaussian_cost, inverse, raise_to_floor, times_transposed, whitener
from .ratio import constrain

# A component with fewer rows than this keeps its place and shape, and this much weight.
EMPTY = 1e-10
# A covariance is kept this far from singular, relative to its own diagonal.
CONDITION = 1e-12
_LOG_2PI = math.log(2 * math.pi)


@helper
def parts(layout: Any, point: Array) -> tuple[Array, Array, Array, Array]:
    """Views of the weights, means, covariances and boxes in a point."""
    k, d, q = layout.n_components, layout.n_features, layout.n_uniform
    lines = 1 if layout.diagonal else d
    means_end = k + q + k * d
    end = means_end + k * lines * d
    return (
        view(point, 0, (k + q,)),
        view(point, k + q, (k, d)),
        view(point, means_end, (k, lines, d)),
        view(point, end, (q, 2 * d + 1)),
    )


@helper
def _factorize(layout: Any, point: Array, whiteners: Array, levels: Array) -> bool:
    """Each Gaussian's whitener and each part's log height; False for an invalid point."""
    weights, _, covariances, boxes = parts(layout, point)
    k, d = layout.n_components, layout.n_features
    for j in range(weights.size):
        log_det = 0.0
        if j >= k:
            for f in range(d):
                width = boxes[j - k, d + f] - boxes[j - k, f] + 2 * boxes[j - k, 2 * d]
                log_det += 2 * math.log(width) - _LOG_2PI
        elif layout.diagonal:
            for f in range(d):
                whiteners[j, 0, f] = 1 / math.sqrt(covariances[j, 0, f])
                log_det += math.log(covariances[j, 0, f])
        else:
            log_det = whitener(covariances[j], whiteners[j])
        levels[j] = math.log(weights[j]) - (log_det + d * _LOG_2PI) / 2
        if not math.isfinite(levels[j]):
            return False
    return True


@helper
def _log_gaussians(
    columns: Array,
    first: int,
    size: int,
    means: Array,
    whiteners: Array,
    levels: Array,
    joint: Array,
    work: Array,
) -> None:
    k, d = means.shape
    for j in range(k):
        for i in range(0, size, WIDTH):
            distance = spread(0.0)
            for f in range(d):
                deviation = load(columns, (f, first + i)) - means[j, f]
                if whiteners.shape[1] == 1:
                    z = deviation * whiteners[j, 0, f]
                else:
                    store(work, (f, 0), deviation)
                    z = deviation * whiteners[j, f, f]
                    for g in range(f):
                        z += load(work, (g, 0)) * whiteners[j, f, g]
                distance += z * z
            value = levels[j] - 0.5 * distance
            store(joint, (j, i), if_less(NEVER, value, value, NEVER))


@helper
def _log_boxes(
    columns: Array, first: int, size: int, boxes: Array, levels: Array, joint: Array
) -> None:
    q, d = boxes.shape[0], boxes.shape[1] // 2
    for u in range(q):
        j, margin = levels.size - q + u, boxes[u, 2 * d]
        for i in range(0, size, WIDTH):
            value = spread(levels[j])
            for f in range(d):
                x = load(columns, (f, first + i))
                value = if_less(x, boxes[u, f] - margin, NEVER, value)
                value = if_less(boxes[u, d + f] + margin, x, NEVER, value)
            store(joint, (j, i), value)


@helper
def _add_moments(
    columns: Array,
    first: int,
    size: int,
    means: Array,
    shares: Array,
    sums: Array,
    squares: Array,
    work: Array,
) -> None:
    k, d = means.shape
    diagonal = squares.shape[1] == 1
    for j in range(k):
        for f in range(d):
            linear, square = spread(0.0), spread(0.0)
            for i in range(0, size, WIDTH):
                deviation = load(columns, (f, first + i)) - means[j, f]
                weighted = load(shares, (j, i)) * deviation
                linear += weighted
                square += weighted * deviation
                if not diagonal:
                    store(work, (f, i), deviation)
                    store(work, (d, i), weighted)
            sums[j, f] += add_up(linear)
            squares[j, 0 if diagonal else f, f] += add_up(square)
            for g in range(0 if diagonal else f):
                square = spread(0.0)
                for i in range(0, size, WIDTH):
                    square += load(work, (d, i)) * load(work, (g, i))
                cross = add_up(square)
                squares[j, f, g] += cross
                squares[j, g, f] += cross


@kernel
def sweep(
    layout: Any,
    columns: Array,
    weights: Array,
    start: int,
    stop: int,
    point: Array,
    out: Array,
) -> Array:
    """The statistics of rows ``start:stop``, or their posterior if ``out`` has lines."""
    statistics = np.zeros(point.size + 1)
    counts, sums, squares, _ = parts(layout, statistics)
    _, means, _, boxes = parts(layout, point)
    factors = np.empty(point.size)
    levels, _, whiteners, _ = parts(layout, factors)
    if not _factorize(layout, point, whiteners, levels):
        statistics[-1] = -np.inf
        stop = start
    lines = scratch(counts.size + layout.n_features + 1)
    joint = view(lines, 0, (counts.size, lines.shape[1]))
    work = view(lines, joint.size, (layout.n_features + 1, lines.shape[1]))
    for first in range(start, stop, TILE):
        size = min(TILE, stop - first)
        _log_gaussians(columns, first, size, means, whiteners, levels, joint, work)
        _log_boxes(columns, first, size, boxes, levels, joint)
        statistics[-1] += normalize(joint, counts.size, weights, first, size, out)
        if out.shape[0] == 0:
            for j in range(counts.size):
                counts[j] += line_sum(joint, j, size)
            _add_moments(columns, first, size, means, joint, sums, squares, work)
    keep_alive(factors, lines)
    return statistics


@helper
def _penalty(covariances: Array, scale: Array, matrices: bool | None) -> float:
    """sum_j [trace(S / covariance_j) + log det covariance_j]."""
    cost = 0.0
    for j in range(covariances.shape[0]):
        if matrices is None:
            for f in range(covariances.shape[2]):
                cost += math.log(covariances[j, 0, f]) + scale[0, f] / covariances[j, 0, f]
        else:
            cost += gaussian_cost(covariances[j], scale)
    return cost


@helper
def _pool(counts: Array, covariances: Array) -> None:
    """Give every component the average covariance."""
    k, lines, d = covariances.shape
    for f in range(lines):
        for g in range(d):
            pooled, total = 0.0, 0.0
            for j in range(k):
                pooled += counts[j] * covariances[j, f, g]
                total += counts[j]
            for j in range(k):
                covariances[j, f, g] = pooled / total


@helper
def _apply_floor(
    covariances: Array, floor: Array, spherical: bool, matrices: bool | None
) -> None:
    k, _, d = covariances.shape
    for j in range(k):
        if matrices is None:
            average = 0.0
            for f in range(d):
                average += covariances[j, 0, f] / d
            for f in range(d):
                variance = average if spherical else covariances[j, 0, f]
                covariances[j, 0, f] = max(variance, floor[f])
        else:
            bound = np.empty(d)
            for f in range(d):
                bound[f] = max(floor[f], CONDITION * covariances[j, f, f])
            raise_to_floor(covariances[j], bound)


@helper
def _gradient(
    layout: Any,
    point: Array,
    mapped: Array,
    prior: float,
    out: Array,
    matrices: bool | None,
) -> None:
    """The EM step times the information of the complete data.

    That is the gradient of the objective, or under a constraint its part along it.
    """
    for i in range(out.size):
        out[i] = mapped[i] - point[i]
    weights, _, covariances, _ = parts(layout, point)
    by_weight, by_mean, by_covariance, _ = parts(layout, out)
    for j in range(weights.size):
        by_weight[j] /= weights[j]
    for j in range(layout.n_components):
        share, half = mapped[j], (mapped[j] + prior) / 2
        if matrices is None:
            for f in range(layout.n_features):
                move, variance = by_mean[j, f], covariances[j, 0, f]
                by_mean[j, f] = share * move / variance
                by_covariance[j, 0, f] = (
                    half * (by_covariance[j, 0, f] + move**2) / variance**2
                )
        else:
            _matrix_gradient(covariances[j], by_mean[j], by_covariance[j], share, half)


@helper
def _matrix_gradient(
    covariance: Array, move: Array, change: Array, share: float, half: float
) -> None:
    """Turn one component's steps in its mean and covariance into gradients, in place."""
    precision, pull = inverse(covariance), np.empty(move.size)
    for f in range(move.size):
        pull[f] = 0.0
        for g in range(move.size):
            pull[f] += precision[f, g] * move[g]
    scaled = times_transposed(precision, times_transposed(precision, change))
    for f in range(move.size):
        move[f] = share * pull[f]
        for g in range(move.size):
            change[f, g] = half * (scaled[f, g] + pull[f] * pull[g])


@kernel
def maximize(
    model: Any, statistics: Array, point: Array, out: Array, slope: Array
) -> float:
    """Write the M-step into ``out``; return the penalised log-likelihood at ``point``.

    ``slope``, unless it is empty, gets the gradient per row that the step implies.
    """
    if not math.isfinite(statistics[-1]):
        return -np.inf
    copy_into(point, out)
    counts, sums, squares, _ = parts(model.layout, statistics)
    weights, means, covariances, boxes = parts(model.layout, out)
    previous = parts(model.layout, point)[2]
    k, lines, d = covariances.shape
    prior = 2 * model.penalty
    sizes, total = np.empty(counts.size), 0.0
    for j in range(counts.size):
        sizes[j] = max(counts[j], EMPTY)
        total += sizes[j]
    for j in range(counts.size):
        weights[j] = sizes[j] / total
    for j in range(k):
        sizes[j] += prior
        if counts[j] < EMPTY and prior == 0:
            continue
        count = max(counts[j], 1e-280)
        for g in range(d):
            means[j, g] += sums[j, g] / count
            for f in range(lines):
                shift = sums[j, g if model.layout.diagonal else f] / count
                scatter = squares[j, f, g] - shift * sums[j, g]
                covariances[j, f, g] = (scatter + prior * model.scale[f, g]) / sizes[j]
    if model.tied:
        _pool(sizes, covariances)
    if not constrain(model.constraint, sizes, covariances, boxes, model.floor, previous):
        _apply_floor(covariances, model.floor, model.spherical, model.matrices)
    if slope.size:
        _gradient(model.layout, point, out, prior / total, slope, model.matrices)
    return statistics[-1] - (
        model.penalty * _penalty(previous, model.scale, model.matrices) if prior else 0
    )


@kernel
def points_from_labels(
    layout: Any, columns: Array, weights: Array, labels: Array, floor: Array, points: Array
) -> None:
    """Fill each point's Gaussians from one line of ``labels``; a label of -1 is left out.

    Each group borrows a row's worth of the pooled variances, so that none starts singular.
    """
    k, d = layout.n_components, layout.n_features
    for s in range(labels.shape[0]):
        shares, means, covariances, _ = parts(layout, points[s])
        counts, pooled, deviation = np.zeros(k), np.zeros(d), np.empty(d)
        for i in range(labels.shape[1]):
            j = labels[s, i]
            if j >= 0:
                counts[j] += weights[i]
                for f in range(d):
                    means[j, f] += weights[i] * columns[f, i]
        total = 0.0
        for j in range(k):
            total += counts[j]
            for f in range(d):
                means[j, f] = means[j, f] / counts[j] if counts[j] else columns[f, 0]
        for i in range(labels.shape[1]):
            j = labels[s, i]
            for f in range(d if j >= 0 else 0):
                deviation[f] = columns[f, i] - means[j, f]
                weighted = weights[i] * deviation[f]
                pooled[f] += weighted * deviation[f] / total
                for g in range(f if layout.diagonal else 0, f + 1):
                    covariances[j, 0 if layout.diagonal else f, g] += (
                        weighted * deviation[g]
                    )
        for j in range(k):
            shares[j] = (counts[j] + 0.5) / (total + k / 2)
            for f in range(d):
                line = 0 if layout.diagonal else f
                covariances[j, line, f] *= 1 + 1e3 * CONDITION
                covariances[j, line, f] += pooled[f] + floor[f] * (counts[j] + 1)
                for g in range(f if layout.diagonal else 0, f + 1):
                    covariances[j, line, g] /= counts[j] + 1
                    if g < f:
                        covariances[j, g, f] = covariances[j, f, g]
