"""Mixtures of exponentials as the engine sees them, and Seidel and Sevcikova's starts."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from .._engine.compiler import Array
from .._engine.parallel import SERIAL, Workers
from .._engine.runs import Effort, Runs, climb
from .._engine.sample import Sample
from .._engine.search import Maximum, best_of, distinct_maxima, finish, highest, search
from .._engine.spurious import COLLAPSED, HANDFUL, SOUND, Verdict, spurious_reason
from .._engine.starts import partitions
from .._engine.tiles import NO_SLOPE
from .exponential_kernels import maximize, sweep

STRATEGIES = ("screened", "mean", "minmax", "maximum", "multistart")
_N_MULTISTART = 64
_SHORTEST = 1e-100  # relative to the column's scale; its rate is still an ordinary float


class Layout(NamedTuple):
    """The shape of a point, and how rows were rounded; see ``exponential_kernels``."""

    n_components: int
    n_features: int
    step: Array
    zero_step: Array

    @staticmethod
    def kernel() -> Any:
        return sweep

    def split(self, point: Array) -> tuple[Array, Array]:
        """Views of the weights and the means of one point or of many."""
        k, d = self[:2]
        return point[..., :k], point[..., k : k + k * d].reshape((*point.shape[:-1], k, d))


class Exponential(NamedTuple):
    """Independent exponentials within each component, with a floor on their means."""

    layout: Layout
    floor: Array

    @staticmethod
    def kernel() -> Any:
        return maximize

    def e_step(
        self,
        columns: Array,
        weights: Array,
        start: int,
        stop: int,
        point: Array,
        out: Array,
    ) -> Array:
        return sweep(self.layout, columns, weights, start, stop, point, out)

    def m_step(
        self, statistics: Array, point: Array, out: Array, slope: Array = NO_SLOPE
    ) -> float:
        return maximize(self, statistics, point, out, slope)

    def judge(self, sample: Sample, point: Array) -> Verdict:
        """Whether the maximum at ``point`` is spurious. A rare long duration is not."""
        weights, means = self.layout.split(point)
        counts = weights * sample.total
        if (means <= self.floor).any():
            at_floor = (
                (means <= self.floor) & (self.layout.step == 0) & ~sample.frame.constant
            )
            if at_floor[counts > 1e-3].any():
                return Verdict(COLLAPSED, collapsed=True)
        for j, count in enumerate(counts.tolist()):
            repeated = count < 1.5 * sample.most_repeats and _rests_on_a_tie(
                sample, j, counts, means
            )
            if (repeated or 1e-3 < count < HANDFUL) and len(counts) > 1:
                rest = np.arange(len(counts)) != j
                ratio = (means[j] * counts[rest].sum() / (counts[rest] @ means[rest])).min()
                if reason := spurious_reason(ratio, count, HANDFUL, repeated):
                    return Verdict(reason)
        return SOUND


def _rests_on_a_tie(sample: Sample, j: int, counts: Array, means: Array) -> bool:
    """Whether most of a component's rows have one positive value, in an unrounded column."""
    for f, (values, tied) in enumerate(sample.ties):
        if tied.size and not sample.frame.step[f]:
            joint = np.log(counts / means[:, f])[:, None] - values / means[:, f, None]
            held = tied * softmax(joint, axis=0)[j] * (values > 0)
            if held.max() > max(2 / 3 * counts[j], 1.5):
                return True
    return False


def exponential_model(
    sample: Sample, n_components: int, cells: Array | None = None
) -> Exponential:
    """The model for durations that are exact, or rounded into ``cells``.

    ``cells`` has a line of steps, and a line with the widths of the cells of 0.
    """
    step, zero_step = np.zeros((2, sample.n_features)) if cells is None else cells
    # With a mean of a third of a step, all but 5% of floored durations are 0.
    floor = np.where(
        step, step / 3, 1e-3 * sample.rows.min(1, where=sample.rows > 0, initial=1.0)
    )
    floor = np.maximum(floor, _SHORTEST)
    return Exponential(Layout(int(n_components), sample.n_features, step, zero_step), floor)


def find_maxima(
    model: Exponential,
    sample: Sample,
    strategy: str,
    effort: Effort,
    rng: np.random.Generator,
) -> tuple[list[Maximum], Maximum]:
    """The distinct maxima that a strategy reaches, and the one that it returns."""
    starts = _starts(model, sample, strategy, effort.n_init, rng)
    if strategy == "screened":
        maxima = search(model, sample, starts, effort)
        return maxima, best_of(maxima)
    # These strategies are defined by where plain EM takes them.
    ends = finish(model, sample, Runs.start(starts), effort._replace(plain=True))
    maxima = distinct_maxima(ends, effort.tol)
    return maxima, highest(maxima)


def _homogeneous_start(model: Exponential, sample: Sample) -> Array:
    """All components at the sample's mean: a fixed point of EM for exact durations."""
    k, flags = (
        model.layout.n_components,
        sample.columns[sample.n_features :, : sample.n_rows],
    )
    events = max(sample.total - (flags @ sample.counts).sum(), 1e-3)
    means = np.maximum(sample.rows @ sample.counts / events, model.floor)
    return np.concatenate([np.full(k, 1 / k), *[means] * k])


def homogeneous_objective(
    model: Exponential, sample: Sample, workers: Workers = SERIAL
) -> float:
    """The log-likelihood per row of the best single exponential."""
    single = model._replace(layout=model.layout._replace(n_components=1))
    start = Runs.start(_homogeneous_start(single, sample)[None])
    return float(climb(single, sample, start, Effort(1, 1e-13, 200, workers)).objectives[0])


def _starts(
    model: Exponential, sample: Sample, strategy: str, n_init: int, rng: np.random.Generator
) -> Array:
    k, d = model.layout[:2]
    homogeneous = _homogeneous_start(model, sample)
    if k == 1:
        return homogeneous[None]
    n_starts = {"screened": max(n_init, 3), "multistart": _N_MULTISTART}.get(strategy, 2)
    starts = np.tile(homogeneous, (n_starts, 1))
    weights, means = model.layout.split(starts)
    high = np.maximum(sample.rows.max(axis=1), model.floor)
    low = np.minimum(sample.rows.min(axis=1, where=sample.rows > 0, initial=np.inf), high)
    low = np.maximum(low, model.floor)
    ladder = np.arange(k)[:, None] / (k - 1)
    means[0] *= 0.5 + ladder
    means[1] = low * (high / low) ** ladder
    if strategy == "multistart":
        weights[3:] = rng.dirichlet(np.ones(k), n_starts - 3)
        means[3:] = low * (high / low) ** rng.random(means[3:].shape)
    elif strategy == "screened":
        summary = sample.summary
        n_cuts = n_starts - 3 if d == 1 else (n_starts - 3) // 2
        weights[3 : 3 + n_cuts], means[3 : 3 + n_cuts] = _slices(summary, k, n_cuts)
        if n_starts > 3 + n_cuts:
            logs = np.log(summary.rows + 0.05)
            labels = partitions(logs, summary.counts, k, n_starts - 3 - n_cuts, rng)
            for j in range(k):
                members = (labels == j) * summary.counts
                sizes = members.sum(axis=1) + 1  # with one row at the overall mean
                weights[3 + n_cuts :, j] = sizes / (summary.total + k)
                means[3 + n_cuts :, j] += members @ summary.rows.T
                means[3 + n_cuts :, j] /= sizes[:, None]
        np.maximum(means, low, out=means)
    return {"mean": starts[:1], "minmax": starts[1:2]}.get(strategy, starts)


@cache
def _even_cover(n_points: int, dimension: int) -> Array:
    """Points that cover the unit cube evenly however many are taken, each sorted."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (dimension + 1))
    steps = root ** -np.arange(1.0, dimension + 1)
    return np.sort((0.85 + np.arange(n_points)[:, None] * steps) % 1, axis=1)


def _slices(sample: Sample, k: int, n_starts: int) -> tuple[Array, Array]:
    """Weights and means of groups cut by size, with cuts as far out as a few rows."""
    rows, counts = sample.rows, sample.counts
    if len(rows) > 1:
        order = np.argsort(rows.sum(axis=0), kind="stable")
        rows, counts = rows[:, order], counts[order]
    edges = np.zeros((n_starts, k + 1))
    odds = min(sample.total, 1e3) ** (1.8 * _even_cover(n_starts, k - 1) - 0.8)
    edges[:, 1:-1], edges[:, -1] = odds / (1 + odds), 1.0
    shares = np.maximum(edges[:, 1:] - edges[:, :-1], 1e-9)
    below = np.append(0.0, counts.cumsum()) / sample.total
    means = np.empty((n_starts, k, len(rows)))
    for f, x in enumerate(rows):
        sums = np.interp(edges, below, np.append(0.0, (x * counts).cumsum()))
        means[..., f] = (sums[:, 1:] - sums[:, :-1]) / (shares * sample.total)
    return shares, means
