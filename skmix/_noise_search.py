"""The R-method and the G-method of Coretto and Hennig, and the choice among their maxima."""

from dataclasses import dataclass

import numpy as np

from ._engine.compiler import Array
from ._engine.runs import Effort, Runs, climb
from ._engine.sample import Sample
from ._engine.search import (
    ROUGH,
    Maximum,
    distinct_maxima,
    finish,
    highest,
    intact,
    search,
)
from ._families import uniform
from ._families.gaussian import Gaussian
from ._families.penalty import FAR_LIKELIER, default_penalized

_N_REFINED = 3
_MOST_RUNS = 5000  # held in memory at once
_MOST_FINISHED = 100


def range_bounds(model: Gaussian, sample: Sample) -> Array:
    """The bounding box, cut into equal disjoint intervals if there are several uniforms."""
    low, high = sample.rows.min(axis=1), sample.rows.max(axis=1)
    margin = np.where(
        low == high, np.sqrt(3 * model.floor), uniform.half_cells(sample, False)
    )
    edges = np.linspace(low - margin, high + margin, model.layout.n_uniform + 1)
    bounds = np.stack([edges[:-1], edges[1:]], axis=-1)
    bounds[1:, :, 0] += 1e-9 * (edges[1] - edges[0])
    return bounds


@dataclass(frozen=True)
class NoiseSearch:
    """One fit. ``model`` has no constraint yet; ``screened`` is ``selection="noise"``."""

    model: Gaussian
    sample: Sample
    C: float
    screened: bool
    effort: Effort

    def wanted(self, maximum: Maximum) -> bool:
        """Whether a maximum with searched ends may be chosen."""
        layout, point = self.model.layout, maximum.point
        if not uniform.disjoint(layout, point):
            return False
        if not self.screened:
            return intact(maximum)
        return not maximum.verdict.reason and bool(uniform.looks_like_noise(layout, point))

    def fixed(
        self, bounds: Array, rng: np.random.Generator
    ) -> tuple[list[Maximum], Maximum]:
        """The maxima for a support that is given, and the best of them."""
        model, sample = self.model.within_ratio(self.C), self.sample
        starts = uniform.dense_starts(
            model, sample.summary, bounds, self.effort.n_init, rng
        )
        moved = uniform.starts_on_the_noise(model, sample.summary, starts[0], self.effort)
        starts = np.vstack([moved, starts])
        if not self.screened:
            maxima = search(model, sample, starts, self.effort, intact)
            return maxima, highest(maxima)
        maxima = search(model, sample, starts, self.effort, lambda m: not m.verdict.reason)
        sound = [maximum for maximum in maxima if not maximum.verdict.reason]
        # With the uniform outside the constraint, spare Gaussians can shrink together.
        return maxima, highest(sound) if sound else default_penalized(
            model, sample, starts, self.effort
        )

    def searched(
        self, baseline: Maximum, n_grid: int | str, rng: np.random.Generator
    ) -> list[Maximum]:
        """The maxima with searched ends, given the range solution."""
        summary = self.sample.summary
        effort = self.effort if summary is self.sample else self.effort.at_most(*ROUGH)
        model = self.model.within_ratio(self.C, uniforms=True)
        if summary.n_features > 1:
            maxima = finish(model, summary, Runs.start(baseline.point[None]), effort)
        else:
            maxima = self._try_intervals(model, baseline, n_grid, effort, rng)
        leaders = [maximum for maximum in maxima if self.wanted(maximum)][:_N_REFINED]
        refined = [
            uniform.refine_ends(model, summary, m, effort, self.wanted) for m in leaders
        ]
        if summary is self.sample:
            return distinct_maxima(
                refined + [m for m in maxima if not self.wanted(m)], effort.tol
            )
        return [self.follow(self.sample, highest(refined).point)] if refined else []

    def choose(
        self, searched: list[Maximum], ranges: list[Maximum], fallback: Maximum
    ) -> Maximum:
        """The answer, given the maxima with searched ends and those over the range."""
        lead = max(filter(self.wanted, searched), key=lambda m: m.objective, default=None)
        if not self.screened:
            return lead or fallback
        # Range solutions compete if they look like noise, or are far likelier: the
        # constraint keeps a searched interval from reaching a far outlier.
        rivals = list(filter(self.wanted, [fallback, *ranges]))
        if (
            lead
            and (fallback.objective - lead.objective) * self.sample.total > FAR_LIKELIER
        ):
            rivals.append(fallback)
        if lead and all(rival.objective < lead.objective - 1e-8 for rival in rivals):
            return lead
        return highest(rivals or [fallback])

    def follow(self, sample: Sample, point: Array) -> Maximum:
        """The maximum with searched ends that ``point`` leads to on another sample."""
        model = self.model.within_ratio(self.C, uniforms=True)
        maximum = finish(model, sample, Runs.start(point[None]), self.effort)[0]
        return uniform.refine_ends(model, sample, maximum, self.effort, self.wanted)

    def _try_intervals(
        self,
        model: Gaussian,
        baseline: Maximum,
        n_grid: int | str,
        effort: Effort,
        rng: np.random.Generator,
    ) -> list[Maximum]:
        summary, ends = self.sample.summary, self._ends(n_grid)
        if ends.size < model.layout.n_uniform:
            return []
        gaussians = [uniform.trimmed_start(model, summary, rng), baseline.point]
        if not self.screened:  # the highest maxima have Gaussians in odd places
            gaussians.append(
                model.starts(summary, effort._replace(n_init=effort.n_init // 2 + 1), rng)
            )
        points, heights, reach = [], [], uniform.half_cells(summary, True)[0]
        batches = (
            starts[first : first + _MOST_RUNS]
            for start in np.vstack(gaussians)
            for starts in [uniform.interval_starts(model, ends, reach, start, rng)]
            for first in range(0, len(starts), _MOST_RUNS)
        )
        for starts in batches:
            runs = climb(model, summary, Runs.start(starts), effort.at_most(1e-5, 30))
            runs = runs[np.isfinite(runs.objectives)]
            hopeful = uniform.disjoint(model.layout, runs.points)
            if self.screened:
                hopeful &= uniform.looks_like_noise(model.layout, runs.points)
            points.append(runs.points[hopeful])
            heights.append(runs.objectives[hopeful])
        order = np.argsort(-np.concatenate(heights), kind="stable")[:_MOST_FINISHED]
        if not order.size:
            return []
        return search(model, summary, np.vstack(points)[order], effort, self.wanted)

    def _ends(self, n_grid: int | str) -> Array:
        """The data points nearest to an even grid over the range, or all of them."""
        x = self.sample.rows[0]
        if isinstance(n_grid, str):
            return x
        grid = np.linspace(x[0], x[-1], n_grid)
        above = np.minimum(x.searchsorted(grid), x.size - 1)
        below = np.maximum(above - 1, 0)
        nearer_above = x[above] - grid < (grid - x[below]) * (1 - 1e-9)
        return np.unique(x[np.where(nearer_above, above, below)])
