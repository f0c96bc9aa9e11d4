"""The search for Gaussians and noise, and the choice among its maxima.

``NoiseMethod.search`` calls ``fit_fixed_support``. If the support is to be searched for, it
goes on to ``search_ends`` and ``choose``. Everything is in standardised coordinates.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import log_likelihood
from ..._engine.runs import EMOptions, Runs, run_em
from ..._search.choice import supported_maxima, with_best_starts
from ..._search.maxima import (
    ROUGH,
    Maximum,
    converge_runs,
    distinct_maxima,
    highest,
    is_regular,
    not_collapsed,
)
from ..._search.schedule import Schedule
from ..._search.search import maximize
from ..._search.starts import varied_starts
from ..._typing import Array
from ..fallback import MIN_FALLBACK_GAIN, penalized_fit
from .choice import choose_by_evidence, required_gains
from .ends import Noisy, disjoint, half_cells, looks_like_noise, range_bounds, refine_ends
from .outliers import outlier_gains
from .starts import (
    dense_starts,
    interval_starts,
    starts_from_extra_gaussian,
    starts_on_the_noise,
    trimmed_start,
)

_N_REFINED = 3  # how many of the best maxima have their ends refined
_MAX_RUNS_PER_BATCH = 5000  # the most runs that are held in memory at once
_MAX_RUNS_KEPT = 100  # how many short runs from the grid of intervals go on
_MAX_RUNS_KEPT_FOR_EVIDENCE = 8  # how many of them go on under ``selection="evidence"``


@dataclass(frozen=True)
class NoiseSearch:
    """The search of one fit: the family, the sample and the settings that its steps share."""

    family: Noisy
    sample: Sample
    selection: str  # the estimator's: "evidence", "noise" or "likelihood"
    options: EMOptions

    @property
    def skips_spurious(self) -> bool:
        """Whether spurious maxima are passed over."""
        return self.selection != "likelihood"

    def is_eligible(self, maximum: Maximum) -> bool:
        """Return whether a maximum whose uniforms' bounds were searched for may be chosen.

        Its intervals must be disjoint, and under ``selection="noise"`` be far less dense than
        the Gaussians' peaks. It must not have collapsed, nor be spurious unless
        ``selection="likelihood"``.
        """
        if not np.isfinite(self._required_gains(maximum.params)):
            return False
        return is_regular(maximum) if self.skips_spurious else not_collapsed(maximum)

    def score(self, maximum: Maximum) -> float:
        """Return a maximum's objective per row, less the penalty for its uniforms.

        The result is -inf for a maximum that may not be chosen.
        """
        if not self.is_eligible(maximum):
            return -np.inf
        return maximum.objective - float(self._required_gains(maximum.params))

    def _required_gains(self, params: Array) -> Array:
        """Return the log-likelihood per row that the uniforms must gain to be accepted.

        For a stack there is one number for each run. The amount is 0 unless
        ``selection="evidence"``. It is infinite if intervals overlap, or if
        ``selection="noise"`` and a uniform is too dense for noise.
        """
        allowed, required = disjoint(self.family, params), np.zeros(params.shape[:-1])
        if self.selection == "noise":
            allowed &= looks_like_noise(self.family, params)
        elif self.selection == "evidence":
            subsample = self.sample.subsample
            required = (
                required_gains(self.family, subsample, params) * subsample.rows_per_draw
            )
        return np.where(allowed, required / self.sample.total, np.inf)

    def fit_fixed_support(
        self, bounds: Array, rng: np.random.Generator
    ) -> tuple[list[Maximum], Maximum]:
        """Return the maxima with the uniforms' supports held at ``bounds``, and the best fit.

        ``bounds`` has the shape (n_uniform, n_features, 2). If spurious maxima are passed over
        and there are no others, the fit is a penalised one that is not in the list.
        """
        family, sample = self.family, self.sample
        starts, no_moves = self._starts(bounds, rng), self.options.without_moves()
        if not self.skips_spurious:
            maxima = maximize(family, sample, starts, no_moves, not_collapsed)
            return maxima, highest(maxima)
        if self.selection == "evidence":
            maxima = supported_maxima(
                family, sample, starts, no_moves, partial(outlier_gains, family)
            )
        else:
            maxima = maximize(family, sample, starts, no_moves, is_regular)
        if any(map(is_regular, maxima)):
            return maxima, next(filter(is_regular, maxima))
        # With the uniform outside the constraint, spare Gaussians can shrink together.
        return maxima, penalized_fit(family, sample, starts, self.options)

    def _starts(self, bounds: Array, rng: np.random.Generator) -> Array:
        """Return a stack of starts with the uniforms on ``bounds``, most promising first."""
        family, sample, options = self.family, self.sample, self.options
        unbounded = replace(family, base=family.base.within_ratio(0.0))
        schedule = Schedule(unbounded, sample, options.n_init)
        n_starts = schedule.n_starts(options.n_init)
        gaussian_starts = varied_starts(family.base, sample, options, rng)[
            : schedule.n_finalists
        ]
        dense = dense_starts(family, schedule.first_rows, bounds, n_starts, rng)
        starts = np.vstack([dense, family.with_boxes(gaussian_starts, bounds, 0.01)])
        preference = partial(outlier_gains, unbounded)
        starts = with_best_starts(unbounded, sample, starts, options, preference)[:n_starts]
        moved = starts_on_the_noise(unbounded, sample.subsample, starts[0], bounds, options)
        return np.vstack([starts, moved[:n_starts]])

    def search_ends(
        self, baseline: Maximum, n_grid: int | str, rng: np.random.Generator
    ) -> list[Maximum]:
        """Return maxima with estimated bounds for the uniforms, starting from ``baseline``.

        ``baseline`` is the fit with noise over the data's range. A small sample gives the few
        best maxima, with refined bounds, and those that may not be chosen. A large sample is
        searched on its subsample, and only the best maximum is taken to all rows. The list may
        be empty.
        """
        subsample = self.sample.subsample
        options = self.options if subsample is self.sample else self.options.at_most(*ROUGH)
        family = replace(self.family, bounded=True)
        if subsample.n_features > 1:
            maxima = converge_runs(family, subsample, Runs.start(baseline.params), options)
        else:
            maxima = self._try_intervals(family, baseline, n_grid, options, rng)
        leaders = self._best_eligible(maxima, _N_REFINED)
        if self.selection == "evidence" and family.n_uniform == 1:
            starts = starts_from_extra_gaussian(family, subsample, options, rng)
            leaders += self._best_eligible(
                converge_runs(family, subsample, Runs.start(starts), options), 1
            )
        refined = [refine_ends(family, subsample, m, options, self.score) for m in leaders]
        if subsample is self.sample:
            return distinct_maxima(
                refined + [m for m in maxima if not self.is_eligible(m)], options.tol
            )
        return (
            [self.refit_with_ends(max(refined, key=self.score).params)] if refined else []
        )

    def _best_eligible(self, maxima: list[Maximum], count: int) -> list[Maximum]:
        """Return up to ``count`` of the maxima that may be chosen, the best first.

        They are ranked by their objective less the penalty for their uniforms.
        """
        return sorted(filter(self.is_eligible, maxima), key=self.score, reverse=True)[
            :count
        ]

    def choose(
        self,
        searched: list[Maximum],
        range_maxima: list[Maximum],
        fallback: Maximum,
        rng: np.random.Generator,
    ) -> Maximum:
        """Return the fit that ``selection`` prefers among all that the searches have found.

        ``searched`` has the maxima whose uniforms have estimated bounds, ``range_maxima`` those
        with noise over the data's range, and ``fallback`` is the best fit over the range.
        "evidence" also weighs a fit of the Gaussians alone. "likelihood" takes the highest
        eligible searched maximum, or else ``fallback``. "noise" takes that maximum unless a
        qualifying fit over the range is as high.
        """
        if self.selection == "evidence":
            candidates = [fallback, *filter(self.is_eligible, searched)]
            return choose_by_evidence(
                self.family,
                self.sample,
                candidates,
                self._fit_with_least_noise(fallback, rng),
            )
        best_searched = max(
            filter(self.is_eligible, searched), key=lambda m: m.objective, default=None
        )
        if not self.skips_spurious:
            return best_searched or fallback
        # Fits over the range compete if they look like noise, or are far likelier: the
        # constraint keeps a searched interval from reaching a far outlier.
        candidates = list(filter(self.is_eligible, [fallback, *range_maxima]))
        if (
            best_searched
            and (fallback.objective - best_searched.objective) * self.sample.total
            > MIN_FALLBACK_GAIN
        ):
            candidates.append(fallback)
        if best_searched and all(
            rival.objective < best_searched.objective - 1e-8 for rival in candidates
        ):
            return best_searched
        return highest(candidates or [fallback])

    def _fit_with_least_noise(
        self, range_fit: Maximum, rng: np.random.Generator
    ) -> Maximum:
        """Return the penalised fit of the Gaussians alone, with half a row of noise added.

        The noise lies over the data's range, and the objective is the log-likelihood per row
        with that noise. The Gaussians of ``range_fit`` are one of the starts.
        """
        family, sample, options = self.family, self.sample, self.options
        new_starts = varied_starts(
            family.base, sample, options._replace(n_init=options.n_init // 4 + 1), rng
        )
        starts = np.vstack([range_fit.params[: family.base.size], new_starts])
        best = penalized_fit(family.base, sample, starts, options)
        params = family.with_boxes(
            best.params[None], range_bounds(family, sample), 0.5 / sample.total
        )[0]
        objective = (
            float(log_likelihood(family, sample, params, options.workers)) / sample.total
        )
        return replace(best, params=params, objective=objective)

    def refit_with_ends(self, params: Array) -> Maximum:
        """Return the maximum on all rows from ``params``, with the uniforms' bounds refined."""
        sample = self.sample
        family = replace(self.family, bounded=True)
        maximum = converge_runs(family, sample, Runs.start(params), self.options)[0]
        return refine_ends(family, sample, maximum, self.options, self.score)

    def _try_intervals(
        self,
        family: Noisy,
        baseline: Maximum,
        n_grid: int | str,
        options: EMOptions,
        rng: np.random.Generator,
    ) -> list[Maximum]:
        """Return, for one feature, the subsample's maxima from a grid of noise intervals.

        Every set of intervals gets a short run with each of a few starts for the Gaussians, and
        only the best runs go on. The list is empty if there are too few ends or no run is
        allowed.
        """
        subsample, ends = self.sample.subsample, self._candidate_ends(n_grid)
        if ends.size < family.n_uniform:
            return []
        gaussians = [
            trimmed_start(family, subsample, rng),
            baseline.params[: family.base.size],
        ]
        if not self.skips_spurious:  # the highest maxima have Gaussians in odd places
            gaussians.append(
                varied_starts(
                    family.base,
                    subsample,
                    options._replace(n_init=options.n_init // 2 + 1),
                    rng,
                )
            )
        kept_params, kept_scores, padding = [], [], half_cells(subsample, 100)[0]
        batches = (
            starts[first : first + _MAX_RUNS_PER_BATCH]
            for start in np.vstack(gaussians)
            for starts in [interval_starts(family, ends, padding, start, rng)]
            for first in range(0, len(starts), _MAX_RUNS_PER_BATCH)
        )
        for starts in batches:
            runs = run_em(family, subsample, Runs.start(starts), options.at_most(1e-5, 30))
            runs = runs[np.flatnonzero(np.isfinite(runs.objectives))]
            scores = runs.objectives - self._required_gains(runs.params)
            kept_params.append(runs.params[np.isfinite(scores)])
            kept_scores.append(scores[np.isfinite(scores)])
        order = np.argsort(-np.concatenate(kept_scores), kind="stable")[:_MAX_RUNS_KEPT]
        if not order.size:
            return []
        starts = np.vstack(kept_params)[order]
        if self.selection == "evidence":  # a search would rank by likelihood again
            starts = starts[:_MAX_RUNS_KEPT_FOR_EVIDENCE]
            return distinct_maxima(
                converge_runs(family, subsample, Runs.start(starts), options), options.tol
            )
        return maximize(
            family, subsample, starts, options.without_moves(), self.is_eligible
        )

    def _candidate_ends(self, n_grid: int | str) -> Array:
        """Return the distinct data values at which a uniform's interval may begin or end.

        They are the values nearest to ``n_grid`` even points over the data's range, sorted and
        standardised. For ``n_grid="all"`` they are all the values.
        """
        x = self.sample.rows_transposed[0]
        if isinstance(n_grid, str):
            return x
        grid = np.linspace(x[0], x[-1], n_grid)
        above = np.minimum(x.searchsorted(grid), x.size - 1)
        below = np.maximum(above - 1, 0)
        nearer_above = x[above] - grid < (grid - x[below]) * (1 - 1e-9)
        return np.unique(x[np.where(nearer_above, above, below)])
