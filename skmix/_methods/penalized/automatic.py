"""The search under a penalty that is estimated from the data, and chosen by evidence.

The runs with the most evidence go on until their penalty has settled, and the best of them is
offered split-and-merge moves. Last, EM converges under the final penalty. ``max_iter`` has no
say in that penalty, since it would otherwise change the objective.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import e_step, likeliest_parts, log_densities
from ..._engine.runs import DEFAULT_TOL, EMOptions, Runs, em_step, run_em
from ..._engine.search import Maximum, head_start
from ..._families.degeneracy import NO_ROWS
from ..._families.gaussian.moves import Partition
from ..._families.gaussian.prior import Prior
from ..._typing import Array
from ..evidence import Preference, log_evidence
from ..gaussian import gaussians_of
from .rounds import SAME, STEPS_PER_ROUND, Rounds, Run, distinct, with_penalty

_N_LONG_RUNS = 4
# The first rounds: how many EM steps each has, and the share of the runs that go on. For
# one feature a step costs less than estimating the penalty.
_SHORT_ROUNDS = ((3, 0.5), (8, 0.0))
_SHORT_ROUNDS_ON_A_LINE = ((STEPS_PER_ROUND, 0.0),)
_COSTLY_ROUND = 5  # of a costly search's runs, only the best goes on after so many steps
_LIGHT = 0.5  # the imaginary rows of a light penalty
_STARVED = 0.25  # the share of its weight that a component must keep
_MOST_STEPS = 1000  # toward a maximum that a lower ``max_iter`` will not reach


@dataclass(kw_only=True)
class PenalizedMaximum(Maximum):
    """Its objective is the log evidence per row."""

    prior: Prior  # the penalty that it is a maximum under


@dataclass(frozen=True)
class AutomaticSearch(Rounds):
    """From starts to maxima."""

    @property
    def _stops_early(self) -> bool:
        return self.effort.costly and self.options.tol >= DEFAULT_TOL

    def maxima(self, starts: Array, moves: bool = True) -> list[PenalizedMaximum]:
        """The maxima that stayed in contention. The first is the one to choose."""
        runs = self.explore(starts, moves)
        if self.sample.subsample is not self.sample:
            runs = self._on_all_rows(runs)
        if self._stops_early:
            runs = runs[:1]
        maxima = list(map(self._within_max_iter, runs, self._converge_wider(runs)))
        return sorted(
            maxima, key=lambda maximum: (maximum.degeneracy.rank, -maximum.objective)
        )

    def explore(self, starts: Array, moves: bool = True) -> list[Run]:
        """The settled runs on the subsample. The first is the one to choose."""
        if self.sample.subsample is not self.sample:
            return replace(self, sample=self.sample.subsample).explore(starts, moves)
        runs = self._assess(starts)
        if self.effort.costly:
            runs = self._advance(runs[: self.effort.n_starts + 1], _COSTLY_ROUND)
            runs = self._contenders(runs)[:1]
        else:
            on_a_line = self.family.n_features == 1
            for n_steps, share in _SHORT_ROUNDS_ON_A_LINE if on_a_line else _SHORT_ROUNDS:
                n_kept = max(int(share * len(starts)), _N_LONG_RUNS)
                runs = self._contenders(self._advance(runs, n_steps))[:n_kept]
        runs = self._refill(self._settle(runs))
        # With fewer rows than features, any group can be split in two.
        k, d = self.family.n_components, self.family.n_features
        if moves and k > 2 and not (self.effort.costly and self.sample.n_rows < k * d):
            runs = self._split_and_merge(runs)
        return runs if self.effort.costly else self._loosen(runs)

    def _partition(self, run: Run) -> Partition:
        labels = likeliest_parts(self.family, self.sample, run.params)
        return Partition(gaussians_of(self.family), self.sample, run.params, labels)

    def _empty(self, run: Run) -> Array:
        """The components that hold no rows."""
        return np.flatnonzero(run.statistics[: self.family.n_components] < NO_ROWS)

    def _refill(self, runs: list[Run]) -> list[Run]:
        """Put the best run's empty components to use, as the model has rows in every one."""
        empty = self._empty(runs[0])
        if not empty.size or self.sample.n_rows <= self.family.n_components:
            return runs
        densities = log_densities(self.family, self.sample, runs[0].params)
        worst = np.argsort(densities, kind="stable")[: empty.size]
        seeded = self._assess(self._partition(runs[0]).seeded(empty, worst)[None])
        (run,) = self._settle([seeded[0]._replace(n_starts=runs[0].n_starts)])
        fuller = self._empty(run).size < empty.size
        return [run] if fuller and not self._degeneracy(run.params).rank else runs

    def _split_and_merge(self, runs: list[Run]) -> list[Run]:
        gaussians = gaussians_of(self.family)
        for _ in range(gaussians.n_components):
            best, partition = runs[0], self._partition(runs[0])
            moves = partition.split_and_merge(eager=self.effort.costly)
            if self.effort.costly:
                moves = moves[: 1 if self.effort.lean else self.effort.n_starts]
            if not len(moves):
                break
            starts = np.tile(best.params, (len(moves), 1))
            starts[:, : gaussians.size] = gaussians.from_labels(partition.completed, moves)
            gaussians.weights(starts)[:] *= gaussians.weights(best.params).sum()
            tried = [run._replace(n_starts=0) for run in self._assess(starts)]
            tried = self._round(tried, _SHORT_ROUNDS[0 if self.effort.lean else -1][0])
            if self.effort.lean and tried[0].evidence < best.evidence:
                break  # a move that mends a real mistake is ahead at once
            runs = self._settle(self._contenders(distinct(runs + tried, SAME)))
            if runs[0].evidence < best.evidence + max(1, self.effort.slack):
                break
        return runs[:_N_LONG_RUNS]

    def _loosen(self, runs: list[Run]) -> list[Run]:
        """Offer the best run a round under a light penalty.

        A strong one can confirm itself: a thin component that is pulled toward the others'
        shape takes in their stray rows, and then looks like them.
        """
        best, gaussians = runs[0], gaussians_of(self.family)
        alike = gaussians.tied or 1 in (gaussians.n_components, gaussians.n_features)
        if alike or best.prior.strength <= _LIGHT or self._is_slight(best):
            return runs
        loose = best._replace(
            prior=best.prior._replace(strength=np.array(_LIGHT)), n_starts=0
        )
        tried = self._round([loose], STEPS_PER_ROUND)
        if tried[0].evidence <= best.evidence + SAME:
            return runs
        return self._settle(self._contenders(distinct(runs + tried, SAME)))

    def _on_all_rows(self, runs: list[Run]) -> list[Run]:
        """Carry the best run over from the subsample, or its rival if all rows prefer that."""
        runs = runs[:2]
        runs = self._assess(np.array([run.params for run in runs]), runs)
        best = self._contenders(runs)[0]
        if self.effort.costly or self._is_slight(best):
            return [best]
        return self._round([best], STEPS_PER_ROUND)

    def _converge_wider(self, runs: list[Run]) -> list[PenalizedMaximum]:
        """With the wider sizes, unless they starve a component, as where groups overlap."""
        maxima = self._converge(list(map(_widened, runs)))
        weights = gaussians_of(self.family).weights
        for index, (run, maximum) in enumerate(zip(runs, maxima)):
            starved = (weights(maximum.params) < weights(run.params) * _STARVED).any()
            if starved and (run.prior.wider_sizes != run.prior.sizes).any():
                (maxima[index],) = self._converge([run])
        return maxima

    def _converge(self, runs: list[Run]) -> list[PenalizedMaximum]:
        """The maximum that each run reaches under its penalty, and the evidence there."""
        family, sample = self.family, self.sample
        options = self.effort.relaxed(self.options, sample.total)
        options = options._replace(max_iter=max(options.max_iter, _MOST_STEPS))
        if self._stops_early and (self._is_huge or runs[0].still):
            (run,) = runs
            end = run if run.still else self._plain_steps(run, options.max_iter)
            params, factors = end.params[None], end.factors[None]
            statistics, progress = end.statistics[None], [(end.n_iter, end.still)]
        else:
            ends = run_em(self._model, sample, self._resumed(runs, options), options)
            params = ends.params[:, : family.size].copy()
            factors = family.factorize(params)
            statistics = e_step(family, sample, factors, options.workers)
            progress = [
                (run.n_iter + n_iter, gap <= options.tol)
                for run, (_, gap, n_iter) in zip(runs, ends.progress())
            ]
        evidence, _ = log_evidence(family, sample, statistics, params, factors)
        return [
            PenalizedMaximum(
                params=params[i],
                objective=float(evidence[i]) / sample.total,
                n_iter=n_iter,
                converged=converged,
                degeneracy=self._degeneracy(params[i]),
                n_starts=run.n_starts,
                log_likelihood=float(statistics[i, -1]),
                prior=run.prior,
            )
            for i, (run, (n_iter, converged)) in enumerate(zip(runs, progress))
        ]

    def _resumed(self, runs: list[Run], options: EMOptions) -> Runs:
        """The runs as the engine takes them, one M-step on."""
        params = self._first_step(runs).params
        large = self.sample.subsample is not self.sample
        if large and self.family.n_features == 1:
            return head_start(self._model, self.sample, params, options)
        return Runs.start(params, stepped=large or self.effort.costly)

    def _within_max_iter(self, run: Run, maximum: PenalizedMaximum) -> PenalizedMaximum:
        """The maximum, or if that took too many steps, as many as are allowed from the start.

        They are taken under the maximum's penalty. What that objective still lacks is taken
        off the evidence, which therefore never falls as ``max_iter`` grows.
        """
        sample, options = self.sample, self.effort.relaxed(self.options, self.sample.total)
        if maximum.n_iter <= options.max_iter:
            return maximum
        start, top = with_penalty(
            np.array([run.start, maximum.params]), [maximum.prior] * 2
        )
        ends = run_em(self._model, sample, Runs.start(start), options)
        ((height, gap, n_iter),) = ends.progress()
        (summit,) = em_step(self._model, sample, top[None], options.workers).objective
        params = ends.params[0, : self.family.size].copy()
        return replace(
            maximum,
            params=params,
            objective=maximum.objective + height - summit / sample.total,
            n_iter=n_iter,
            converged=gap <= options.tol,
            degeneracy=self._degeneracy(params),
            log_likelihood=None,
        )


def _widened(run: Run) -> Run:
    if (run.prior.wider_sizes == run.prior.sizes).all():
        return run
    return run._replace(prior=run.prior._replace(sizes=run.prior.wider_sizes), still=False)


def with_best_starts(
    family: Any,
    sample: Sample,
    starts: Array,
    options: EMOptions,
    preference: Preference | None = None,
) -> Array:
    """For any objective: what the automatic search makes of the starts, in place of some."""
    k = family.n_components
    if k == 1 or (k == 2 and family.n_features == 1):  # the plain starts find all there is
        return starts
    search = AutomaticSearch(family, sample, options, preference)
    runs = search.explore(starts)[: max(1, len(starts) // 4)]
    n_others = (
        search.effort.n_starts - 1 if search.effort.costly else len(starts) - len(runs)
    )
    return np.vstack([[run.params for run in runs], starts[:n_others]])
