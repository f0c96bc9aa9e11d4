"""The profile likelihood p(k) of Yao (2010): the best fit at each ratio of spreads.

For one feature the ratio is held at k. For several it is held to at least k, so the curve
never rises with k and a mode shows as a flat step.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._engine.compiler import Array
from .._engine.runs import Effort, Runs, climb
from .._engine.sample import Sample
from .._engine.search import HEAT, highest, search
from .._engine.spurious import NARROW
from .gaussian import Gaussian, join
from .ratio import CovarianceRatio, VarianceRatio, affordable_sweeps

_N_SPIKES = 4


def held_at(model: Gaussian, ratio: float) -> Gaussian:
    """The model whose best fit is p(ratio)."""
    if model.layout.n_features == 1:
        return model._replace(constraint=VarianceRatio(float(ratio), True, False))
    # The curve only has to show where the modes are, and many components make many pairs.
    k, d = model.layout[:2]
    sweeps = max(2, min(400 // k**2, affordable_sweeps(k, d) // 3))
    return model._replace(constraint=CovarianceRatio(float(ratio), sweeps))


@dataclass(frozen=True)
class Spikes:
    """Starts that add a narrow component where a smaller fit explains a line of data worst.

    At small k the best fit is such a spike, and random starts seldom land on the best one.
    """

    sample: Sample
    background: tuple[Array, ...]
    log_density: Array

    @classmethod
    def find(
        cls, model: Gaussian, sample: Sample, effort: Effort, rng: np.random.Generator
    ) -> "Spikes":
        layout = model.layout._replace(n_components=model.layout.n_components - 1)
        smaller = model._replace(layout=layout).within_ratio(NARROW)
        starts = smaller.starts(sample, effort._replace(n_init=6), rng)
        point = highest(search(smaller, sample, starts, effort.at_most(1e-5, 100))).point
        pieces = [out[0] for _, out in sample.posteriors(smaller, point, 0)]
        return cls(sample, layout.split(point)[:3], np.concatenate(pieces))

    def starts(self, ratio: float) -> Array:
        weights, means, variances = self.background
        x, total = self.sample.rows[0], self.sample.total
        variance = ratio**2 * variances.max()
        width = 3 * math.sqrt(variance)
        below = np.append(0.0, np.cumsum(self.sample.counts))
        ends = x.searchsorted(x + width, "right")
        held = np.maximum(below[ends] - below[:-1], 1e-10)
        # The Poisson deviance of the window that begins at each row.
        excess = np.maximum(np.log(held) - self.log_density - math.log(width * total), 0.0)
        gains = held * (excess - 1 + np.exp(-excess))
        points = []
        for _ in range(_N_SPIKES):
            i = gains.argmax()
            share, center = min(held[i] / total, 0.5), (x[i] + x[ends[i] - 1]) / 2
            points.append(
                join(weights * (1 - share), share, means, center, variances, variance)
            )
            gains[x.searchsorted(x[i] - width / 2) : ends[i]] = -1.0
        return np.array(points)


@dataclass(frozen=True)
class _Problem:
    model: Gaussian
    sample: Sample
    effort: Effort
    common: Array  # starts that every k tries
    spikes: Spikes | None

    def best(self, ratio: float, starts: Array) -> Runs:
        """The best run from these starts at one k, taken to its end."""
        model, runs = held_at(self.model, ratio), Runs.start(starts)
        if len(starts) > 1:
            runs = climb(
                model, self.sample, runs, self.effort.at_most(HEAT[0], HEAT[1] // 2)
            )
            runs = runs[np.argsort(-runs.objectives)[: 2 if self.spikes else 1]]
        runs = climb(model, self.sample, runs, self.effort)
        return runs[[int(runs.objectives.argmax())]] if len(runs.states) > 1 else runs


def _paper_starts(sample: Sample, k: int, n_starts: int, rng: np.random.Generator) -> Array:
    """Equal weights and means on random rows, in both orders; variances are left at 1."""
    x, counts = sample.rows[0], sample.counts
    draws = rng.random(((n_starts + 1) // 2, k)) * sample.total
    means = x[np.minimum(np.cumsum(counts).searchsorted(draws), x.size - 1)]
    means = np.concatenate([means, means[:, ::-1]])[:n_starts]
    return np.hstack([np.full_like(means, 1 / k), means, np.ones_like(means)])


def _cold_fits(problem: _Problem, task: tuple[Array, Array]) -> list[Runs]:
    sample, k, spikes = problem.sample, problem.model.layout.n_components, problem.spikes
    if spikes is None:
        return [problem.best(ratio, problem.common) for ratio in task[0]]
    x = sample.rows[0]
    spread = np.average(
        (x - np.average(x, weights=sample.counts)) ** 2, weights=sample.counts
    )
    fits = []
    for ratio, starts in zip(*task):
        starts = starts.copy()
        starts[:, 2 * k :] = spread / 2 + problem.model.floor
        starts[:, 2 * k] *= ratio**2
        fits.append(
            problem.best(ratio, np.vstack([starts, problem.common, spikes.starts(ratio)]))
        )
    return fits


@dataclass(frozen=True)
class Curve:
    """The best fit at each k of an increasing grid, with objectives per row."""

    grid: Array
    points: Array
    objectives: Array
    problem: _Problem

    def peaks(self) -> Array:
        """Where on the grid to look for modes. An end counts if it beats its neighbour."""
        if self.problem.spikes is None:
            return np.arange(self.grid.size)
        rise = np.diff(self.objectives, prepend=-np.inf, append=-np.inf)
        tops = np.flatnonzero((rise[:-1] > 0) & (rise[1:] <= 0))
        # The next point may lie on another branch, whose top is between the two.
        return np.unique(np.clip([tops - 1, tops, tops + 1], 0, self.grid.size - 1))

    def crossing(self, level: float, low: float, start: Array, high: float) -> float:
        """The k at which the branch through ``start``, above ``level`` at ``low``, meets it."""
        for _ in range(12 if self.problem.spikes else 5):
            middle = math.sqrt(low * high)
            run = self.problem.best(middle, start[None])
            if run.objectives[0] > level:
                low, start = middle, run.points[0]
            else:
                high = middle
        return high


def trace(
    model: Gaussian,
    sample: Sample,
    grid: Array,
    common: Array,
    effort: Effort,
    rng: np.random.Generator,
) -> Curve:
    """Compute the profile of a small sample. ``common`` are starts for every k."""
    k, on_a_line = model.layout.n_components, sample.n_features == 1
    inner = effort.alone().at_most(*((1e-10, 1000) if on_a_line else (1e-7, 100)))
    spikes = Spikes.find(model, sample, inner, rng) if on_a_line and k > 1 else None
    problem = _Problem(model, sample, inner, common, spikes)
    n_starts = effort.n_init if spikes else 0
    starts = np.array([_paper_starts(sample, k, n_starts, rng) for _ in grid])
    tasks = [(grid[part], starts[part]) for part in effort.workers.split(grid.size)]
    parts = effort.workers.map(_cold_fits, problem, tasks, "profile")
    fits = [fit for part in parts for fit in part]

    # Each fit is offered to its neighbours, up and down the grid, until none improves.
    # A fit that was not the best at its own k would otherwise leave a false dip.
    offered: set[tuple[int, int, float]] = set()
    upward = [(i - 1, i) for i in range(1, grid.size)]
    for source, target in 2 * ([pair[::-1] for pair in reversed(upward)] + upward):
        offer = (source, target, fits[source].objectives[0])
        if offer not in offered:
            offered.add(offer)
            run = problem.best(grid[target], fits[source].points)
            if run.objectives[0] > fits[target].objectives[0] + 10 * inner.tol:
                fits[target] = run
    points = np.array([fit.points[0] for fit in fits])
    return Curve(grid, points, np.array([fit.objectives[0] for fit in fits]), problem)
