"""The profile likelihood p(k): the best fit at each ratio k of spreads.

``ProfileMethod`` traces the curve on the subsample, before it chooses a mode. See equations (5)
and (7) of Yao (2010). Objectives are log-likelihoods per row, in standardised coordinates.

For one feature the ratio is held at k. For several it is held to at least k, so the curve never
rises with k and a mode shows as a flat step. A branch is the path that one local maximum takes
as k changes; the curve is the upper envelope of the branches.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._data.sample import Sample
from ..._engine.constants import WithConstants
from ..._engine.runs import EMOptions, Runs, run_em
from ..._families.base import join_runs
from ..._families.gaussian.constraints import Ratio, affordable_sweeps
from ..._families.gaussian.family import Gaussian
from ..._search.maxima import Maximum
from ..._typing import Array
from .spikes import Spikes

_STEPS_PER_GRID_POINT = 3  # the steps of EM at each k in ``trace_from_mode``
# About how many pairs of covariances a rough M-step may bring within the ratio.
_PAIRS_PER_STEP = 100


class _Point(NamedTuple):
    """The best known fit at one ratio of the smallest to the largest standard deviation."""

    objective: float
    params: Array


class _Problem(NamedTuple):
    """What the fits at all ratios of the smallest to the largest standard deviation share.

    ``family`` has no constraint yet.
    """

    family: Gaussian
    sample: Sample
    options: EMOptions

    @property
    def one_feature(self) -> bool:
        return self.sample.n_features == 1

    def best_points(
        self, ratios: Sequence[float] | Array, starts: Sequence[Array]
    ) -> list[_Point]:
        """Return the best fit under each of ``ratios``, from that ratio's stack of starts.

        A ratio is the smallest standard deviation over the largest. It holds exactly for one
        feature, and is a lower bound for several. ``starts[i]`` has the shape
        (n_starts, family.size); for several features, n_starts must be the same for every
        ratio. Short runs pick the starts that go on.
        """
        if self.one_feature:
            return [self._best_for_one_feature(*each) for each in zip(ratios, starts)]
        model, n_starts = WithConstants(self.family, 1, _with_min_ratios), len(starts[0])
        runs = Runs.start(join_runs(np.vstack(starts), np.repeat(ratios, n_starts)))
        if n_starts > 1:
            run_em(model, self.sample, runs, self._screening_options)
            leaders = runs.objectives.reshape(-1, n_starts).argmax(axis=1)
            runs = runs[n_starts * np.arange(len(ratios)) + leaders]
        run_em(model, self.sample, runs, self.options)
        return list(map(_Point, runs.objectives, runs.params[:, :-1]))

    def _best_for_one_feature(self, ratio: float, starts: Array) -> _Point:
        """Return the best fit whose smallest over largest standard deviation is ``ratio``.

        Of the stack of ``starts``, only the two that lead after a short run go on.
        """
        family = replace(self.family, ratio=Ratio(float(ratio), exact=True))
        runs = Runs.start(starts)
        if len(starts) > 1:
            runs = runs[
                np.argsort(
                    -run_em(family, self.sample, runs, self._screening_options).objectives
                )[:2]
            ]
        best = run_em(family, self.sample, runs, self.options).objectives.argmax()
        return _Point(runs.objectives[best], runs.params[best])

    @property
    def _screening_options(self) -> EMOptions:
        """The options of the short runs that pick the most promising starts."""
        return self.options.at_most(1e-6, 10)


def with_rough_constraint(family: Gaussian, min_ratio: Array | float) -> Gaussian:
    """Return ``family`` with its smallest over largest standard deviation >= ``min_ratio``.

    The bound is imposed only roughly. The M-steps make few sweeps over the pairs of
    covariances, since they only have to show where the modes are. ``min_ratio`` is a number, or
    one for each run of a stack.
    """
    n_components, n_features = family.n_components, family.n_features
    sweeps = max(
        2,
        min(
            _PAIRS_PER_STEP // n_components**2,
            affordable_sweeps(n_components, n_features) // 3,
        ),
    )
    return replace(family, ratio=Ratio(min_ratio, max_sweeps=sweeps))


def _with_min_ratios(family: Gaussian, ratios: Array) -> Gaussian:
    """Return ``family`` with each run's smallest over largest standard deviation bounded.

    ``ratios`` has the lower bounds, in the shape (n_runs, 1).
    """
    return with_rough_constraint(family, ratios[:, 0])


@dataclass(frozen=True)
class Curve:
    """The profile likelihood: the best known fit at each ratio of spreads k on a grid.

    The ratio of spreads is the smallest standard deviation over the largest.
    """

    grid: Array  # the increasing values of k, shape (n_points,)
    params: Array  # the standardised fit at each, shape (n_points, family.size)
    objectives: Array  # the log-likelihood per row of each fit, shape (n_points,)
    problem: _Problem
    # The steps of EM that each point was given, if the curve was only traced from one mode.
    n_steps: int | None = None

    @property
    def is_non_increasing(self) -> bool:
        """Whether the curve cannot rise, since each grid value is only a lower bound.

        What is bounded is the smallest standard deviation over the largest. False means that
        each fit has exactly its grid value as that ratio.
        """
        return not self.problem.one_feature or self.n_steps is not None

    def peaks(self) -> Array:
        """Return the indices of the grid points from which to look for modes.

        For one feature they are the local maxima and their neighbours, and an end of the grid
        counts if it beats its neighbour. For several features they are all points.
        """
        if not self.problem.one_feature:
            return np.arange(self.grid.size)
        differences = np.diff(self.objectives, prepend=-np.inf, append=-np.inf)
        local_maxima = np.flatnonzero((differences[:-1] > 0) & (differences[1:] <= 0))
        # The next point may lie on another branch, whose top is between the two.
        return np.unique(
            np.clip(
                [local_maxima - 1, local_maxima, local_maxima + 1], 0, self.grid.size - 1
            )
        )

    def improved_from(self, start: Array) -> "Curve":
        """Return a copy of the curve, raised wherever a fit from ``start`` is better.

        This is for several features. ``start`` is one run's params, and is tried at every point
        of the grid.
        """
        problem = self.problem
        if self.n_steps is not None:
            problem = problem._replace(options=problem.options.at_most(0.0, self.n_steps))
        new_points = problem.best_points(self.grid, [start[None]] * self.grid.size)
        old_points = map(_Point, self.objectives, self.params)
        points = _make_non_increasing(
            [max(pair, key=_objective_of) for pair in zip(old_points, new_points)]
        )
        objectives, params = map(np.array, zip(*points))
        return replace(self, objectives=objectives, params=params)

    def crossing(self, level: float, low: float, start: Array, high: float) -> float:
        """Return the ratio of spreads at which the fit from ``start`` falls to ``level``.

        The ratio of spreads is the smallest standard deviation over the largest. ``start`` is a
        fit whose objective per row is above ``level`` at the ratio ``low``, and it is refitted
        as the ratio grows. The search narrows a bracket on a log scale, from ``low`` up to
        ``high`` or the next grid point, whichever is less. The result is the upper end of the
        last bracket.
        """
        high = min(high, self.grid[self.grid > low * (1 + 1e-5)].min(initial=1.0))
        # With several features, a stack of runs costs little more than one.
        n_rounds, n_probes = (12, 1) if self.problem.one_feature else (2, 5)
        for _ in range(n_rounds):
            probes = low * (high / low) ** (np.arange(1, n_probes + 1) / (n_probes + 1))
            for ratio, point in zip(
                probes, self.problem.best_points(probes, [start[None]] * n_probes)
            ):
                if point.objective <= level:
                    high = ratio
                    break
                low, start = ratio, point.params
        return high


def trace(
    family: Gaussian,
    sample: Sample,
    grid: Array,
    shared_starts: Array,
    options: EMOptions,
    rng: np.random.Generator,
) -> Curve:
    """Return a small sample's best fit at each ratio of spreads in ``grid``, as a curve.

    The ratio of spreads is the smallest standard deviation over the largest. ``shared_starts``
    is a stack of starts that are tried at every ratio.
    """
    if sample.n_features > 1:
        problem = _Problem(family, sample, options.at_most(1e-7, 100))
        points = _trace_several_features(problem, grid, shared_starts)
    else:
        problem = _Problem(family, sample, options.serial().at_most(1e-10, 1000))
        points = _trace_one_feature(problem, grid, shared_starts, options, rng)
    objectives, params = map(np.array, zip(*points))
    return Curve(grid, params, objectives, problem)


def _restart_from_neighbors(
    problem: _Problem, grid: Array, points: list[_Point], pairs: list[tuple[int, int]]
) -> None:
    """Improve ``points`` in place, by starting some of them from the fits of others.

    ``points`` has the best known fit at each value in ``grid`` of the smallest over the largest
    standard deviation. Each of ``pairs`` is (source, target), as indices into ``grid`` and
    ``points``. The target is refitted from the source's params, and replaced if that is better.
    A fit that was not the best at its ratio would otherwise leave a false dip in the curve.
    """
    starts = [points[source].params[None] for source, _ in pairs]
    for (_, target), point in zip(
        pairs, problem.best_points([grid[t] for _, t in pairs], starts)
    ):
        if point.objective > points[target].objective + 10 * problem.options.tol:
            points[target] = point


def _trace_several_features(
    problem: _Problem, grid: Array, shared_starts: Array
) -> list[_Point]:
    """Return the best fit whose ratio of spreads is at least each value of ``grid``.

    The ratio of spreads is the smallest standard deviation over the largest. Each point starts
    from ``shared_starts``, and then, for up to four rounds, from the fits of its neighbours.
    """
    points = problem.best_points(grid, [shared_starts] * grid.size)
    untried = list(range(grid.size))
    for _ in range(4):
        pairs = [(i, j) for i in untried for j in (i - 1, i + 1) if 0 <= j < grid.size]
        if not pairs:
            break
        before = points.copy()
        _restart_from_neighbors(problem, grid, points, pairs)
        untried = [i for i in range(grid.size) if points[i] is not before[i]]
    return _make_non_increasing(points)


def _objective_of(point: _Point) -> float:
    return point.objective


def _make_non_increasing(points: list[_Point]) -> list[_Point]:
    """Return the fits, with each replaced by the best of itself and all later ones.

    The fits are in order of a rising lower bound on the smallest over the largest standard
    deviation, and a fit that meets one bound meets every smaller bound too.
    """
    return list(itertools.accumulate(points[::-1], partial(max, key=_objective_of)))[::-1]


def trace_from_mode(
    family: Gaussian, sample: Sample, grid: Array, mode: Maximum, options: EMOptions
) -> Curve:
    """Return a cheap profile likelihood, which follows only the local maximum ``mode``.

    ``grid`` has lower bounds on the smallest over the largest standard deviation, so the curve
    never rises. Up to the mode's ratio, every point is the mode itself. Each larger bound gets
    a few steps of EM from the point before it. This replaces ``trace`` where passes are costly.
    """
    problem = _Problem(family, sample, options.at_most(0.0, _STEPS_PER_GRID_POINT))
    points, mode_ratio = (
        [_Point(mode.objective, mode.params)],
        family.spread_ratio(mode.params),
    )
    for ratio in grid:
        points += (
            points[:1]
            if ratio <= mode_ratio
            else problem.best_points([ratio], [points[-1].params[None]])
        )
    objectives, params = map(np.array, zip(*_make_non_increasing(points[1:])))
    return Curve(
        grid, params, objectives, problem._replace(options=options), _STEPS_PER_GRID_POINT
    )


def _trace_one_feature(
    problem: _Problem,
    grid: Array,
    shared_starts: Array,
    options: EMOptions,
    rng: np.random.Generator,
) -> list[_Point]:
    """Return the best fit whose ratio of spreads is exactly each value of ``grid``.

    The ratio of spreads is the smallest standard deviation over the largest. Each point starts
    from the random starts of Yao (2010), from ``shared_starts``, and from starts with one very
    narrow component. The grid is then swept down and up twice, starting each point from its
    neighbour's fit.
    """
    family, sample = problem.family, problem.sample
    if family.n_components == 1:
        return problem.best_points(grid, [shared_starts] * grid.size)
    spikes = Spikes.find(family, sample, problem.options, rng)
    starts = [_paper_starts(family, sample, ratio, options.n_init, rng) for ratio in grid]
    tasks = [(grid[part], starts[part]) for part in options.workers.split(grid.size)]
    parts = options.workers.map(
        _fit_grid_points, (problem, shared_starts, spikes), tasks, "profile"
    )
    points = [point for part in parts for point in part]

    tried: set[tuple[int, int, float]] = set()
    upward = [(i - 1, i) for i in range(1, grid.size)]
    for source, target in 2 * ([pair[::-1] for pair in reversed(upward)] + upward):
        if (attempt := (source, target, points[source].objective)) not in tried:
            tried.add(attempt)
            _restart_from_neighbors(problem, grid, points, [(source, target)])
    return points


def _paper_starts(
    family: Gaussian, sample: Sample, ratio: float, n_starts: int, rng: np.random.Generator
) -> Array:
    """Return the random starts of section 3 of Yao (2010), shape (n_starts, size).

    They are for one feature, and their smallest over largest standard deviation is ``ratio``.
    The weights are equal, and the means lie on random rows, taken in both orders. Each variance
    is half the sample's plus the floor, and the first is then multiplied by ``ratio`` squared.
    """
    x, counts, n_components = sample.rows_transposed[0], sample.counts, family.n_components
    draws = rng.random(((n_starts + 1) // 2, n_components)) * sample.total
    means = x[np.minimum(np.cumsum(counts).searchsorted(draws), x.size - 1)]
    means = np.concatenate([means, means[:, ::-1]])[:n_starts]
    sample_variance = (x - x @ counts / sample.total) ** 2 @ counts / sample.total
    variances = np.full(means.shape, sample_variance / 2 + family.floor)
    variances[:, 0] *= ratio**2
    return join_runs(np.full(means.shape, 1 / n_components), means, variances)


def _fit_grid_points(
    shared: tuple[_Problem, Array, Spikes], task: tuple[Array, list[Array]]
) -> list[_Point]:
    """Return the best fit at each ratio of spreads in one worker's share of the grid.

    The ratio of spreads is the smallest standard deviation over the largest. ``shared`` has the
    problem, the starts for every ratio and the source of starts with one very narrow component.
    ``task`` has the ratios, and a stack of random starts for each.
    """
    problem, shared_starts, spikes = shared
    starts = [
        np.vstack([paper_starts, shared_starts, spikes.starts(ratio)])
        for ratio, paper_starts in zip(*task)
    ]
    return problem.best_points(task[0], starts)
