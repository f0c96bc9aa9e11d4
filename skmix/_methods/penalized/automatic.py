"""The search under a penalty that is estimated from the data, and chosen by evidence.

A round takes some EM steps under each run's penalty, and then estimates that afresh from
the responsibilities. The runs with the most evidence go on until their penalty has settled,
and the best of them is offered split-and-merge moves. Last, EM converges under the final
penalty. Only that last part follows ``tol`` and ``max_iter``, which would otherwise change
the objective.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._data.sample import Sample
from ..._engine.constants import WithConstants
from ..._engine.model import Degeneracy, Step
from ..._engine.passes import likeliest_parts
from ..._engine.runs import EMOptions, Runs, run_em
from ..._engine.search import Maximum
from ..._families.base import join_runs
from ..._families.gaussian.family import Penalty
from ..._families.gaussian.moves import Partition
from ..._families.uniform_kernels import NoiseLoop
from ..._typing import Array
from ..gaussian import change_gaussians, gaussians_of
from .evidence import assess
from .prior import Prior

_STEPS_PER_ROUND = 20
_MOST_ROUNDS = 30
_N_LONG_RUNS = 4
# The first rounds: how many EM steps each has, and the share of the runs that go on. For
# one feature a step costs less than estimating the penalty.
_SHORT_ROUNDS = ((3, 0.5), (8, 0.0))
_SHORT_ROUNDS_ON_A_LINE = ((_STEPS_PER_ROUND, 0.0),)
# These are differences in the log evidence.
_SETTLED = 0.01  # a round that changes it by less is the last
_SAME = 0.02  # runs that agree this well have found the same maximum
_CONTENTION = 5.0  # a run is dropped if it will trail by more,
_ROUNDS_AHEAD = 3.0  # after so many more rounds like its last
# A penalty is slight if it is worth less than this share of every component's rows.
_SLIGHT = 0.1
_LIGHT = 0.5  # the imaginary rows of a light penalty
_STARVED = 0.25  # the share of its weight that a component must keep


@dataclass
class PenalizedMaximum(Maximum):
    """Its objective is the log evidence per row."""

    run: Any = None  # where it stood when the evidence was last worked out


class Run(NamedTuple):
    """Where a run stands between two rounds, with the E-step that was made there."""

    params: Array
    evidence: float
    tails: float
    prior: Prior
    statistics: Array
    factors: Array
    start: Array
    change: float = np.inf  # of the evidence, in the last round
    at_rest: bool = False  # whether EM has converged under its penalty
    n_iter: int = 0
    n_starts: int = 1


@dataclass(frozen=True)
class AutomaticSearch:
    """``family`` is Gaussian with no penalty, and may have noise or a constraint."""

    family: Any
    sample: Sample
    options: EMOptions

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
        on_a_line = self.family.n_features == 1
        for n_steps, share in _SHORT_ROUNDS_ON_A_LINE if on_a_line else _SHORT_ROUNDS:
            n_kept = max(int(share * len(starts)), _N_LONG_RUNS)
            runs = self._contenders(self._advance(runs, n_steps))[:n_kept]
        runs = self._settle(runs)
        if moves and self.family.n_components > 2:
            runs = self._split_and_merge(runs)
        return self._loosen(runs)

    @cached_property
    def _model(self) -> WithConstants:
        """The family with a strength, sizes and a scale after each run's parameters."""
        k, d = self.family.n_components, self.family.n_features
        n_constants = 1 + k + (d if gaussians_of(self.family).diagonal else d * d)
        return WithConstants(self.family, n_constants, _with_penalties, _penalty_slot)

    def _assess(self, params: Array, before: Sequence[Run] = ()) -> list[Run]:
        """The distinct runs at these parameters, with the most evidence first."""
        rows = np.array([run.prior.rows for run in before]) if before else None
        # Tails take a pass of their own. That is wasted on a start, which is never judged,
        # and a large sample leaves it to its subsample.
        tails = np.array([run.tails for run in before]) if before else np.zeros(len(params))
        known = None if before and self.sample.subsample is self.sample else tails
        found = assess(self.family, self.sample, params, rows, known, self.options.workers)
        runs = []
        for i, evidence, tail, prior, statistics, factors in zip(
            found.valid.tolist(),
            found.evidence.tolist(),
            found.tails.tolist(),
            map(Prior, *found.prior),
            found.statistics,
            found.factors,
        ):
            run = Run(
                params[i], evidence, tail, prior, statistics, factors, start=params[i]
            )
            runs.append(self._following(before[i], run) if before else run)
        return _distinct(runs, 1e-7)

    def _following(self, last: Run, run: Run) -> Run:
        """``run`` with the history of ``last``."""
        settled = last.at_rest and self._is_slight(last) and self._is_slight(run)
        change = 0.0 if settled else abs(run.evidence - last.evidence)
        return run._replace(
            start=last.start, change=change, n_iter=last.n_iter, n_starts=last.n_starts
        )

    def _is_slight(self, run: Run) -> bool:
        """Whether the penalty is so weak that estimating it again would hardly move the fit."""
        counts = run.statistics[: self.family.n_components].tolist()
        return bool(run.prior.rows < _SLIGHT * min(counts))

    def _first_step(self, runs: list[Run]) -> Step:
        """The M-step under each run's penalty, whose constants its parameters then carry."""
        params, statistics, factors = (
            np.array(line)
            for line in zip(*((r.params, r.statistics, r.factors) for r in runs))
        )
        rows, scales, sizes, *_ = map(np.array, zip(*(run.prior for run in runs)))
        params = join_runs(params, rows / 2, sizes, scales)
        with np.errstate(all="ignore"):
            return self._model.m_step(statistics, params, factors, self.sample.total)

    def _round(self, runs: list[Run], n_steps: int) -> list[Run]:
        tol = _SETTLED * self.sample.rows_per_draw / self.sample.total
        options = self.options._replace(tol=tol, max_iter=n_steps)
        ends = run_em(
            self._model, self.sample, Runs.start(self._first_step(runs).params), options
        )
        runs = [
            run._replace(at_rest=gap <= tol, n_iter=run.n_iter + n_iter)
            for run, (_, gap, n_iter) in zip(runs, ends.progress())
        ]
        return self._assess(ends.params[:, : self.family.size], runs)

    def _degeneracy(self, params: Array) -> Degeneracy:
        """A pile of equal values is a real group here, since the evidence bounds its gain."""
        found = self.family.check_degeneracy(self.sample, params)
        return found._replace(reason=found.fault)

    def _contenders(self, runs: list[Run]) -> list[Run]:
        """The best run that is not spurious, and then those that could yet beat it."""
        if len(runs) == 1:
            return runs
        best = next((run for run in runs if not self._degeneracy(run.params).rank), runs[0])
        least = best.evidence - _CONTENTION
        return [best] + [
            run
            for run in runs
            if run is not best and run.evidence + _ROUNDS_AHEAD * run.change > least
        ]

    def _advance(self, runs: list[Run], n_steps: int) -> list[Run]:
        """A round for the runs that have not settled."""
        moving = [run for run in runs if run.change > _SETTLED]
        settled = [run for run in runs if not run.change > _SETTLED]
        return _distinct(settled + (self._round(moving, n_steps) if moving else []), _SAME)

    def _settle(self, runs: list[Run]) -> list[Run]:
        for _ in range(_MOST_ROUNDS):
            if not any(run.change > _SETTLED for run in runs):
                break
            runs = self._contenders(self._advance(runs, _STEPS_PER_ROUND))
        return runs

    def _split_and_merge(self, runs: list[Run]) -> list[Run]:
        gaussians = gaussians_of(self.family)
        for _ in range(gaussians.n_components):
            best = runs[0]
            labels = likeliest_parts(self.family, self.sample, best.params)
            partition = Partition(gaussians, self.sample, best.params, labels)
            moves = partition.split_and_merge()
            if not len(moves):
                break
            starts = np.tile(best.params, (len(moves), 1))
            starts[:, : gaussians.size] = gaussians.from_labels(partition.completed, moves)
            gaussians.weights(starts)[:] *= gaussians.weights(best.params).sum()
            tried = [run._replace(n_starts=0) for run in self._assess(starts)]
            tried = self._round(tried, _SHORT_ROUNDS[-1][0])
            runs = self._settle(self._contenders(_distinct(runs + tried, _SAME)))
            if runs[0].evidence < best.evidence + 1:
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
        tried = self._round([loose], _STEPS_PER_ROUND)
        if tried[0].evidence <= best.evidence + _SAME:
            return runs
        return self._settle(self._contenders(_distinct(runs + tried, _SAME)))

    def _on_all_rows(self, runs: list[Run]) -> list[Run]:
        """Carry the best run over from the subsample, or its rival if all rows prefer that."""
        factor = self.sample.subsample.rows_per_draw
        runs = [run._replace(tails=factor * run.tails) for run in runs[:2]]
        best = self._contenders(self._assess(np.array([run.params for run in runs]), runs))[
            0
        ]
        return [best] if self._is_slight(best) else self._round([best], _STEPS_PER_ROUND)

    def _finish_wider(self, runs: list[Run]) -> list[PenalizedMaximum]:
        """With the wider sizes, unless they starve a component, as where groups overlap."""
        wider = [
            r._replace(prior=r.prior._replace(sizes=r.prior.wider_sizes)) for r in runs
        ]
        maxima, weights = self._finish(wider), gaussians_of(self.family).weights
        return [
            self._finish([run])[0]
            if (weights(maximum.params) < weights(run.params) * _STARVED).any()
            and (run.prior.wider_sizes != run.prior.sizes).any()
            else maximum
            for run, maximum in zip(runs, maxima)
        ]

    def _finish(self, runs: list[Run]) -> list[PenalizedMaximum]:
        size, total = self.family.size, self.sample.total
        step = self._first_step(runs)
        if self.options.max_iter < _STEPS_PER_ROUND:  # so few steps are meant literally
            step.params[:, :size] = [run.start for run in runs]
        ends = run_em(self._model, self.sample, Runs.start(step.params), self.options)
        return [
            PenalizedMaximum(
                params=params[:size].copy(),
                objective=objective + (run.evidence - before) / total,
                n_iter=min(run.n_iter + n_iter, self.options.max_iter),
                converged=gap <= self.options.tol,
                degeneracy=self._degeneracy(params[:size]),
                n_starts=run.n_starts,
                run=run,
            )
            for run, before, params, (objective, gap, n_iter) in zip(
                runs, step.objective, ends.params, ends.progress()
            )
        ]


def with_best_starts(
    family: Any, sample: Sample, starts: Array, options: EMOptions
) -> Array:
    """For any objective: what the automatic search makes of the starts, in place of some."""
    k = family.n_components
    if k == 1 or (k == 2 and family.n_features == 1):  # the plain starts find all there is
        return starts
    runs = AutomaticSearch(family, sample, options).explore(starts)
    runs = runs[: max(1, len(starts) // 4)]
    return np.vstack([[run.params for run in runs], starts[: len(starts) - len(runs)]])


def _with_penalties(family: Any, constants: Array) -> Any:
    k, d = family.n_components, family.n_features
    scales = constants[:, 1 + k :].reshape(len(constants), 1, -1, d)
    penalty = Penalty(constants[:, :1], constants[:, 1 : 1 + k, None, None] * scales)
    return change_gaussians(family, lambda gaussians: replace(gaussians, penalty=penalty))


def _penalty_slot(loop: Any) -> Array:
    return (loop.base if isinstance(loop, NoiseLoop) else loop).penalty


def _distinct(runs: list[Run], same: float) -> list[Run]:
    """The most evidence first, with the starts of equal runs added up."""
    merged: list[Run] = []
    for run in sorted(runs, key=lambda run: -run.evidence):
        if merged and merged[-1].evidence - run.evidence <= same:
            merged[-1] = merged[-1]._replace(n_starts=merged[-1].n_starts + run.n_starts)
        else:
            merged.append(run)
    return merged
