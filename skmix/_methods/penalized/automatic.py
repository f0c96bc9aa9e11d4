"""The search under a penalty that is estimated from the data, and chosen by evidence.

The runs with the most evidence go on until their penalty has settled, and the best of them is
offered split-and-merge moves. Last, EM converges under the final penalty. Only that last
part follows ``tol`` and ``max_iter``, which would otherwise change the objective.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import likeliest_parts
from ..._engine.runs import DEFAULT_TOL, EMOptions, Runs, run_em
from ..._engine.search import Maximum, head_start
from ..._families.gaussian.moves import Partition
from ..._typing import Array
from ..gaussian import gaussians_of
from .rounds import SAME, STEPS_PER_ROUND, Rounds, Run, distinct

_N_LONG_RUNS = 4
# The first rounds: how many EM steps each has, and the share of the runs that go on. For
# one feature a step costs less than estimating the penalty.
_SHORT_ROUNDS = ((3, 0.5), (8, 0.0))
_SHORT_ROUNDS_ON_A_LINE = ((STEPS_PER_ROUND, 0.0),)
_COSTLY_ROUND = 5  # of a costly search's runs, only the best goes on after so many steps
_LIGHT = 0.5  # the imaginary rows of a light penalty
_STARVED = 0.25  # the share of its weight that a component must keep


@dataclass
class PenalizedMaximum(Maximum):
    """Its objective is the log evidence per row."""

    run: Any = None  # where it stood when the evidence was last worked out


@dataclass(frozen=True)
class AutomaticSearch(Rounds):
    """From starts to maxima."""

    def maxima(self, starts: Array, moves: bool = True) -> list[PenalizedMaximum]:
        """The maxima that stayed in contention. The first is the one to choose."""
        runs = self.explore(starts, moves)
        if self.sample.subsample is not self.sample:
            runs = self._on_all_rows(runs)
        maxima = self._finish_wider(runs)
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
        runs = self._settle(runs)
        # With fewer rows than features, any group can be split in two.
        k, d = self.family.n_components, self.family.n_features
        if moves and k > 2 and not (self.effort.costly and self.sample.n_rows < k * d):
            runs = self._split_and_merge(runs)
        return runs if self.effort.costly else self._loosen(runs)

    def _split_and_merge(self, runs: list[Run]) -> list[Run]:
        gaussians = gaussians_of(self.family)
        for _ in range(gaussians.n_components):
            best = runs[0]
            labels = likeliest_parts(self.family, self.sample, best.params)
            partition = Partition(gaussians, self.sample, best.params, labels)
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
        if alike or best.prior.rows <= _LIGHT or self._is_slight(best):
            return runs
        loose = best._replace(prior=best.prior._replace(rows=np.array(_LIGHT)), n_starts=0)
        tried = self._round([loose], STEPS_PER_ROUND)
        if tried[0].evidence <= best.evidence + SAME:
            return runs
        return self._settle(self._contenders(distinct(runs + tried, SAME)))

    def _on_all_rows(self, runs: list[Run]) -> list[Run]:
        """Carry the best run over from the subsample, or its rival if all rows prefer that."""
        factor = self.sample.subsample.rows_per_draw
        runs = [run._replace(tails=factor * run.tails) for run in runs[:2]]
        runs = self._assess(np.array([run.params for run in runs]), runs)
        best = self._contenders(runs)[0]
        if self.effort.costly or self._is_slight(best):
            return [best]
        return self._round([best], STEPS_PER_ROUND)

    def _finish_wider(self, runs: list[Run]) -> list[PenalizedMaximum]:
        """With the wider sizes, unless they starve a component, as where groups overlap."""
        wider = list(map(_widened, runs))
        maxima, weights = self._finish(wider), gaussians_of(self.family).weights
        return [
            self._finish([run])[0]
            if (weights(maximum.params) < weights(run.params) * _STARVED).any()
            and (run.prior.wider_sizes != run.prior.sizes).any()
            else maximum
            for run, maximum in zip(runs, maxima)
        ]

    def _finish(self, runs: list[Run]) -> list[PenalizedMaximum]:
        size, total, options = self.family.size, self.sample.total, self.options
        literally = options.max_iter < STEPS_PER_ROUND  # so few steps are meant literally
        if self.effort.costly and options.tol >= DEFAULT_TOL and not literally:
            options = self.effort.relaxed(options, total)
            if self._is_huge or runs[0].still:
                return [self._finish_plainly(runs[0])]
            runs = runs[:1]
        step = self._first_step(runs)
        if literally:
            step.params[:, :size] = [run.start for run in runs]
        large = self.sample.subsample is not self.sample
        if large and self.family.n_features == 1 and not literally:
            starts = head_start(self._model, self.sample, step.params, options)
        else:
            starts = Runs.start(
                step.params, (large or self.effort.costly) and not literally
            )
        ends = run_em(self._model, self.sample, starts, options)
        evidence = np.array([run.evidence for run in runs]) / total
        if literally or not self.effort.costly:
            # The penalty has settled, so what EM gains under it the evidence gains too.
            evidence += ends.objectives - step.objective / total
        return [
            PenalizedMaximum(
                params=params[:size].copy(),
                objective=float(objective),
                n_iter=min(run.n_iter + n_iter, self.options.max_iter),
                converged=gap <= options.tol,
                degeneracy=self._degeneracy(params[:size]),
                n_starts=run.n_starts,
                run=run,
            )
            for run, objective, params, (_, gap, n_iter) in zip(
                runs, evidence, ends.params, ends.progress()
            )
        ]

    def _finish_plainly(self, run: Run) -> PenalizedMaximum:
        end = run if run.still else self._plain_steps(run, self.options.max_iter)
        return PenalizedMaximum(
            params=end.params,
            objective=run.evidence / self.sample.total,
            n_iter=min(end.n_iter, self.options.max_iter),
            converged=end.still,
            degeneracy=self._degeneracy(end.params),
            n_starts=run.n_starts,
            log_likelihood=float(end.statistics[-1]),
            run=end,
        )


def _widened(run: Run) -> Run:
    if (run.prior.wider_sizes == run.prior.sizes).all():
        return run
    return run._replace(prior=run.prior._replace(sizes=run.prior.wider_sizes), still=False)


def with_best_starts(
    family: Any, sample: Sample, starts: Array, options: EMOptions
) -> Array:
    """For any objective: what the automatic search makes of the starts, in place of some."""
    k = family.n_components
    if k == 1 or (k == 2 and family.n_features == 1):  # the plain starts find all there is
        return starts
    search = AutomaticSearch(family, sample, options)
    runs = search.explore(starts)[: max(1, len(starts) // 4)]
    n_others = (
        search.effort.n_starts - 1 if search.effort.costly else len(starts) - len(runs)
    )
    return np.vstack([[run.params for run in runs], starts[:n_others]])
