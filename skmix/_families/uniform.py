"""Uniform boxes beside Gaussians: their starts, and the search for their ends.

EM never moves an end past a data point (Theorem 4 of Coretto and Hennig), so the ends are
constants of a run and are searched from outside.
"""

import itertools
import math

import numpy as np
from scipy.spatial import KDTree

from .._engine.compiler import Array
from .._engine.partition_kernels import K_MEANS
from .._engine.runs import Effort, Runs, climb
from .._engine.sample import Sample
from .._engine.search import HEAT, Maximum, Screen, finish
from .._engine.spurious import HANDFUL
from .._engine.starts import partitions
from .gaussian import Gaussian, Layout
from .uniform_kernels import best_interval

_FIRST_SHARE = 0.05
_NOISE_SHARES = (0.0, 0.05, 0.25, 0.5, 0.75)
_MOST_SETS = 2000
_MOST_ROUNDS = 30


def corners(layout: Layout, point: Array) -> tuple[Array, Array]:
    """The boxes' lower and upper corners, margins included."""
    boxes, d = layout.split(point)[3], layout.n_features
    return boxes[..., :d] - boxes[..., -1:], boxes[..., d:-1] + boxes[..., -1:]


def looks_like_noise(layout: Layout, point: Array) -> Array:
    """Whether every uniform is at most a quarter as high as the lowest Gaussian's peak."""
    weights, _, covariances, _ = layout.split(point)
    k, d = layout.n_components, layout.n_features
    lower, upper = corners(layout, point)
    heights = np.log(weights[..., k:]) - np.log(upper - lower).sum(axis=-1)
    log_dets = np.linalg.slogdet(layout.matrices(covariances))[1] + d * math.log(
        2 * math.pi
    )
    peaks = np.log(weights[..., :k]) - log_dets / 2
    return heights.max(axis=-1) <= peaks.min(axis=-1) - math.log(4)


def disjoint(layout: Layout, point: Array) -> Array:
    """Whether the intervals, which are in order, stay clear of each other."""
    lower, upper = corners(layout, point)
    return np.asarray((upper[..., :-1, 0] < lower[..., 1:, 0]).all(axis=-1))


def half_cells(sample: Sample, rounding: bool) -> Array:
    """How far a box reaches beyond its outermost value, along each axis.

    A box that ended on discrete values would hold one more of them than its length pays
    for. That matters for codes, and with ``rounding`` for steps of over 1% of the range.
    """
    frame = sample.frame
    spans = np.ptp(frame.bounds[frame.kept], axis=1) / frame.scale
    halves = np.where(rounding & (100 * frame.step > spans), frame.step / 2, 0.0)
    for f, (values, counts) in enumerate(sample.ties):
        if 1 < values.size < HANDFUL and counts.sum() > 0.99 * sample.total:
            halves[f] = spans[f] / (values.size - 1) / 2
    return halves


def with_boxes(
    layout: Layout, starts: Array, bounds: Array, shares: Array | float
) -> Array:
    """Copies of the starts with boxes of shape (..., n_uniform, n_features, 2) and weight."""
    starts, k, d = starts.copy(), layout.n_components, layout.n_features
    weights, _, _, boxes = layout.split(starts)
    shares = np.reshape(shares, (-1, 1))
    weights[:, :k] *= (1 - shares) / weights[:, :k].sum(axis=1, keepdims=True)
    weights[:, k:] = shares / layout.n_uniform
    boxes[..., :d], boxes[..., d:-1], boxes[..., -1] = bounds[..., 0], bounds[..., 1], 0.0
    return starts


def _starts_from(
    model: Gaussian,
    sample: Sample,
    chosen: Array,
    n_starts: int,
    rng: np.random.Generator,
    kind: int | None = None,
) -> Array:
    """Starts whose Gaussians come from the chosen rows alone."""
    k = model.layout.n_components
    part = partitions(sample.rows[:, chosen], sample.counts[chosen], k, n_starts, rng, kind)
    labels = np.full((len(part), sample.n_rows), -1, np.int32)
    labels[:, chosen] = part
    return model.from_labels(sample, labels)


def trimmed_start(model: Gaussian, sample: Sample, rng: np.random.Generator) -> Array:
    """The paper's start for one feature: k-means without a tenth of each tail."""
    above = np.cumsum(sample.counts) / sample.total
    below = above - sample.counts / sample.total
    chosen = np.flatnonzero((above > 0.100001) & (below < 0.899999))
    return _starts_from(model, sample, chosen, 1, rng, K_MEANS)


def dense_starts(
    model: Gaussian, sample: Sample, bounds: Array, n_starts: int, rng: np.random.Generator
) -> Array:
    """Starts that take the rows with the farthest neighbours for noise, at several shares."""
    rows, counts = sample.rows.T, sample.counts
    n_near = min(10, sample.n_rows)
    distances, near = KDTree(rows).query(rows, list(range(1, n_near + 1)))
    sparseness = distances[:, -1] / counts[near].sum(axis=1) ** (1 / sample.n_features)
    # Rounding makes ties in a grid of values fall the same way in any units.
    order = np.argsort(np.log(sparseness + 1e-300).round(6), kind="stable")
    before = (np.cumsum(counts[order]) - counts[order]) / sample.total
    each = -(-n_starts // len(_NOISE_SHARES))
    starts = []
    for share in _NOISE_SHARES:
        points = _starts_from(
            model, sample, np.sort(order[before < 0.999999 - share]), each, rng
        )
        starts.append(with_boxes(model.layout, points, bounds, max(share, 0.01)))
    return np.vstack(starts)


def starts_on_the_noise(
    model: Gaussian, sample: Sample, start: Array, effort: Effort
) -> Array:
    """Starts that move each Gaussian in turn to the rows that a first fit takes for noise.

    A small far cluster goes to the uniform at once, and then draws no Gaussian to it.
    """
    layout, k = model.layout, model.layout.n_components
    point = climb(model, sample, Runs.start(start[None]), effort.at_most(*HEAT)).points[0]
    pieces = sample.posteriors(model, point, k + layout.n_uniform)
    parts = np.concatenate([out[1:].argmax(axis=0) for _, out in pieces])
    if k == 1 or sample.counts[parts >= k].sum() < HANDFUL:
        return np.empty((0, point.size))
    moved = np.arange(k)[:, None]
    labels = np.where(parts >= k, moved, np.where(parts == moved, -1, parts)).astype(
        np.int32
    )
    bounds = np.stack(corners(layout, start), axis=-1)
    return with_boxes(layout, model.from_labels(sample, labels), bounds, 1 / sample.total)


def interval_starts(
    model: Gaussian, ends: Array, reach: float, start: Array, rng: np.random.Generator
) -> Array:
    """The Gaussians of ``start`` with every set of disjoint intervals between ``ends``.

    An interval may have equal ends: it is then just long enough for the constraint, and
    catches a single outlier. Sets of several intervals are sampled if there are many.
    """
    layout, q = model.layout, model.layout.n_uniform
    # Strictly increasing picks become ends with i <= j within an interval and j < i between.
    if q == 1 or math.comb(ends.size + q, 2 * q) <= _MOST_SETS:
        picks = np.array(list(itertools.combinations(range(ends.size + q), 2 * q)))
    else:
        picks = np.sort(rng.random((_MOST_SETS, ends.size + q)).argsort()[:, : 2 * q])
    bounds = ends[picks - (np.arange(2 * q) + 1) // 2].reshape(-1, q, 1, 2) + np.array(
        [-reach, reach]
    )
    starts = with_boxes(layout, np.tile(start, (len(bounds), 1)), bounds, _FIRST_SHARE)
    _add_margins(model, starts)
    return starts


def _shortest(model: Gaussian, point: Array) -> Array:
    """The least length of a box along each axis: the paper's r_max."""
    assert model.constraint is not None
    widest = model.layout.variances(model.layout.split(point)[2]).max(axis=-2)
    return np.sqrt(12 * np.maximum(model.constraint.ratio**2 * widest, model.floor))


def _add_margins(model: Gaussian, points: Array) -> None:
    boxes = model.layout.split(points)[3]
    boxes[..., 2] = (
        np.maximum(_shortest(model, points) - boxes[..., 1] + boxes[..., 0], 0) / 2
    )


def refine_ends(
    model: Gaussian, sample: Sample, maximum: Maximum, effort: Effort, wanted: Screen
) -> Maximum:
    """Move pairs of faces to any data points, and refit, for as long as that gains."""
    layout = model.layout
    faces = list(itertools.product(range(layout.n_uniform), range(layout.n_features)))
    # The best ends depend on the height, so small samples try a lower and a higher one.
    factors = (1.0, 0.6, 1.6) if sample.summary is sample else (1.0,)
    idle = 0
    for u, axis in faces * _MOST_ROUNDS:
        starts = _moved(model, sample, maximum.point, u, axis, factors)
        fits = finish(model, sample, Runs.start(np.array(starts)), effort) if starts else []
        fits = [
            fit for fit in fits if wanted(fit) and fit.objective > maximum.objective + 1e-9
        ]
        idle = 0 if fits else idle + 1
        if fits:
            fits[0], n_starts = max(fits, key=lambda fit: fit.objective), maximum.n_starts
            maximum, maximum.n_starts = fits[0], n_starts
        if idle == len(faces):
            break
    return maximum


def _moved(
    model: Gaussian,
    sample: Sample,
    point: Array,
    u: int,
    axis: int,
    factors: tuple[float, ...],
) -> list[Array]:
    """Copies of ``point`` with new ends for box ``u`` along ``axis``."""
    layout, k, d = model.layout, model.layout.n_components, sample.n_features
    weights, _, _, boxes = layout.split(point)
    lower, upper = corners(layout, point)
    without = point.copy()
    layout.split(without)[3][u, :-1] = np.repeat([1e100, 2e100], d)  # beyond every row
    log_others = np.empty(sample.n_rows, np.float32)
    for piece, out in sample.posteriors(model, without, 0):
        log_others[piece] = np.maximum(out[0], -1e6)
    order = (
        np.argsort(sample.rows[axis]) if axis else np.arange(sample.n_rows, dtype=np.int32)
    ).astype(np.int32, copy=False)
    limits = np.array(
        [np.append(-np.inf, upper[:, 0])[u], np.append(lower[:, 0], np.inf)[u + 1]]
    )
    sides, shortest = upper[u] - lower[u], _shortest(model, point)[axis]

    reach = half_cells(sample, True)[axis]
    found, points = {(boxes[u, axis], boxes[u, d + axis])}, []
    for factor in factors:
        per_length = factor * weights[k + u] / sides[axis]
        log_height = math.log(factor * weights[k + u]) - np.log(sides).sum()
        price = per_length * sample.total
        low, high = best_interval(
            sample.columns,
            sample.weights,
            order,
            log_others,
            log_height,
            price,
            axis,
            boxes[u],
            limits,
        )
        low, high = low - reach, high + reach
        if (low, high) not in found and (d == 1 or high - low >= shortest):
            found.add((low, high))
            points.append(point.copy())
            new_weights, _, _, new_boxes = layout.split(points[-1])
            new_boxes[u, axis], new_boxes[u, d + axis] = low, high
            new_weights[k + u] = per_length * max(high - low, shortest)
            new_weights /= new_weights.sum()
            if d == 1:
                _add_margins(model, points[-1])
    return points
