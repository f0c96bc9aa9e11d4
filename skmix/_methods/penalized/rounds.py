"""Rounds of EM under a penalty that is estimated from the data.

A round takes some EM steps under each run's penalty, and then estimates that afresh from the
responsibilities, together with the run's evidence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._data.sample import Sample
from ..._engine.constants import WithConstants
from ..._engine.model import Degeneracy, Step
from ..._engine.passes import e_step
from ..._engine.runs import EMOptions, Runs, run_em
from ..._engine.search import show_starts
from ..._families.base import join_runs
from ..._families.gaussian.effort import Effort
from ..._families.gaussian.family import Gaussian, Penalty
from ..._families.gaussian.matrices import diagonals, mean_distances
from ..._families.gaussian.prior import Prior
from ..._families.uniform_kernels import NoiseLoop
from ..._typing import Array
from ..evidence import Preference, assess
from ..gaussian import change_gaussians, gaussians_of

STEPS_PER_ROUND = 20
_MOST_ROUNDS = 30
# These are differences in the log evidence.
_SETTLED = 0.01  # a round that changes it by less is the last
SAME = 0.02  # runs that agree this well have found the same maximum
_CONTENTION = 5.0  # a run is dropped if it will trail by more,
_ROUNDS_AHEAD = 3.0  # after so many more rounds like its last
# A penalty is slight if it is worth less than this share of every component's rows.
_SLIGHT = 0.1
# A size whose logarithm moves by less than this in a round has come to rest.
_RESIZED = 0.1
# A run of more numbers than this is not accelerated, which would take 16 copies of them.
_MOST_ACCELERATED = 500_000


class Run(NamedTuple):
    """Where a run stands between two rounds, with the E-step that was made there."""

    params: Array
    evidence: float  # with any preference
    prior: Prior
    statistics: Array
    factors: Array
    start: Array
    change: float = np.inf  # of the evidence, in the last round
    at_rest: bool = False  # whether EM has converged under its penalty
    n_iter: int = 0
    n_starts: int = 1
    still: bool = False  # whether its last step left the responsibilities as they were


@dataclass(frozen=True)
class Rounds:
    """``family`` is Gaussian with no penalty, and may have noise or a constraint."""

    family: Any
    sample: Sample
    options: EMOptions
    preference: Preference | None = None

    @cached_property
    def effort(self) -> Effort:
        return gaussians_of(self.family).effort(self.sample, self.options.n_init)

    @property
    def _settled(self) -> float:
        return max(_SETTLED, self.effort.slack)

    @property
    def _steps_plainly(self) -> bool:
        """Whether a plain step is worth trying, and exact once no responsibility changes."""
        family = self.family
        closed = (
            type(family) is Gaussian and family.structure.linear and family.ratio is None
        )
        return closed and self.effort.costly

    @property
    def _is_huge(self) -> bool:
        return self._steps_plainly and self.family.size > _MOST_ACCELERATED

    @cached_property
    def _model(self) -> WithConstants:
        """The family with a strength, sizes and a scale after each run's parameters."""
        k, d = self.family.n_components, self.family.n_features
        n_constants = 1 + k + (d if gaussians_of(self.family).diagonal else d * d)
        return WithConstants(self.family, n_constants, _with_penalties, _penalty_slot)

    def _assess(self, params: Array, before: Sequence[Run] = ()) -> list[Run]:
        """The distinct runs at these parameters, with the most evidence first."""
        found = assess(self.family, self.sample, params, self.options.workers)
        merits = found.evidence
        if self.preference and before:  # a start is never judged
            subsample = self.sample.subsample
            gains = self.preference(self.family, subsample, params[found.valid])
            merits = merits + gains * subsample.rows_per_draw / self.sample.rows_per_draw
        if not before:
            per_row = found.evidence * (self.sample.rows_per_draw / self.sample.total)
            show_starts(self.sample, self.options, per_row, "at first")
        runs = []
        for i, evidence, prior, statistics, factors in zip(
            found.valid.tolist(),
            merits.tolist(),
            map(Prior, *found.prior),
            found.statistics,
            found.factors,
        ):
            run = Run(params[i], evidence, prior, statistics, factors, start=params[i])
            runs.append(self._following(before[i], run) if before else run)
        return distinct(runs, 1e-7)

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
        return bool(run.prior.strength < _SLIGHT * min(counts))

    def _first_step(self, runs: list[Run]) -> Step:
        """The M-step under each run's penalty, whose constants its parameters then carry."""
        params, statistics, factors = (
            np.array(line)
            for line in zip(*((r.params, r.statistics, r.factors) for r in runs))
        )
        params = with_penalty(params, [run.prior for run in runs])
        with np.errstate(all="ignore"):
            return self._model.m_step(statistics, params, factors, self.sample.total)

    def _plain_steps(self, run: Run, n_steps: int) -> Run:
        """Step until no responsibility changes. The evidence is left as it was.

        With many features, responsibilities are mostly 0 or 1, and that takes a step or two.
        """
        family, (rows, scale, sizes, *_) = self.family, run.prior
        penalized = replace(family, penalty=Penalty(rows / 2, sizes[:, None, None] * scale))
        still = max(_SETTLED, self.effort.slack / 100)  # a row that moves gains far more
        for _ in range(n_steps):
            with np.errstate(all="ignore"):
                state = (line[None] for line in (run.statistics, run.params, run.factors))
                params = penalized.plain_step(*state, self.sample.total)
                factors = family.factorize(params)
                (statistics,) = e_step(family, self.sample, factors, self.options.workers)
            if not np.isfinite(statistics[-1]):
                break
            counts, sums, _ = family.split(statistics)
            moved = mean_distances(family.split(factors[0]).covariances, sums) / (
                counts + 1e-9
            )
            moved += np.abs(counts - run.statistics[: counts.size])
            run = run._replace(
                params=params[0],
                statistics=statistics,
                factors=factors[0],
                n_iter=run.n_iter + 1,
                still=bool(moved.sum() < still * self.sample.rows_per_draw),
            )
            if run.still:
                break
        return run

    def _round(self, runs: list[Run], n_steps: int) -> list[Run]:
        done = []
        if self._steps_plainly:
            stepped = [self._plain_steps(run, 1) for run in runs]
            done = [run._replace(change=0.0) for run in stepped if run.still]
            runs, n_steps = [run for run in stepped if not run.still], n_steps - 1
        if not runs:
            return distinct(done, SAME)
        if self._is_huge:
            runs = [self._plain_steps(run, n_steps) for run in runs]
            return distinct(
                done + self._assess(np.array([run.params for run in runs]), runs), SAME
            )
        tol = self._settled * self.sample.rows_per_draw / self.sample.total
        options = self.options._replace(tol=tol, max_iter=n_steps)
        starts = Runs.start(self._first_step(runs).params, stepped=self.effort.costly)
        ends = run_em(self._model, self.sample, starts, options)
        runs = [
            run._replace(at_rest=gap <= tol, n_iter=run.n_iter + n_iter)
            for run, (_, gap, n_iter) in zip(runs, ends.progress())
        ]
        return distinct(done + self._assess(ends.params[:, : self.family.size], runs), 1e-7)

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
        moving = [run for run in runs if run.change > self._settled]
        settled = [run for run in runs if not run.change > self._settled]
        return distinct(settled + (self._round(moving, n_steps) if moving else []), SAME)

    def _settle(self, runs: list[Run]) -> list[Run]:
        for _ in range(_MOST_ROUNDS):
            if not any(run.change > self._settled for run in runs):
                break
            before = _log_sizes(runs[0])
            runs = self._contenders(self._advance(runs, STEPS_PER_ROUND))
            # A costly search leaves the rest to its last run of EM. But a strong penalty pins
            # the components' sizes during that run, so they must have come to rest.
            if self.effort.costly and np.abs(_log_sizes(runs[0]) - before).max() < _RESIZED:
                break
        return runs


def _log_sizes(run: Run) -> Array:
    """Those of the components' penalty scales, in increasing order."""
    return np.sort(np.log(run.prior.sizes)) + np.log(diagonals(run.prior.scale)).mean()


def with_penalty(params: Array, priors: Sequence[Prior]) -> Array:
    """A stack with the constants of each run's penalty after its parameters."""
    strengths, scales, sizes, *_ = map(np.array, zip(*priors))
    return join_runs(params, strengths / 2, sizes, scales)


def _with_penalties(family: Any, constants: Array) -> Any:
    k, d = family.n_components, family.n_features
    scales = constants[:, 1 + k :].reshape(len(constants), 1, -1, d)
    penalty = Penalty(constants[:, :1], constants[:, 1 : 1 + k, None, None] * scales)
    return change_gaussians(family, lambda gaussians: replace(gaussians, penalty=penalty))


def _penalty_slot(loop: Any) -> Array:
    return (loop.base if isinstance(loop, NoiseLoop) else loop).penalty


def distinct(runs: list[Run], same: float) -> list[Run]:
    """The most evidence first, with the starts of equal runs added up."""
    merged: list[Run] = []
    for run in sorted(runs, key=lambda run: -run.evidence):
        if merged and merged[-1].evidence - run.evidence <= same:
            merged[-1] = merged[-1]._replace(n_starts=merged[-1].n_starts + run.n_starts)
        else:
            merged.append(run)
    return merged
