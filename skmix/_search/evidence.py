"""The objective of default fits: EM under an estimated penalty, ranked by the evidence.

A round takes some EM steps under each run's penalty, and then estimates that afresh from the
responsibilities, together with the run's evidence. Last, EM converges under the final penalty.
A run takes at most ``max_iter`` steps in all, of which the last is kept for the final penalty.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._data.sample import Sample
from .._engine.constants import WithConstants
from .._engine.model import Degeneracy, Status
from .._engine.runs import EMOptions, Runs, run_em
from .._families.base import join_runs
from .._families.degeneracy import NO_ROWS
from .._families.prior import HasPrior, Prior, assess
from .._typing import Array
from .maxima import Maximum, head_start
from .moves import Partition
from .objective import SETTLED, Objective, Run
from .schedule import N_FINALISTS, STEPS_PER_ROUND

# What a method adds to the log evidence of a stack of parameters on a sample.
Preference = Callable[[Sample, Array], Array]

_SAME = 2 * SETTLED  # runs whose log evidence agrees this well have found the same maximum
_DECISIVE = 5.0  # a lead in log evidence
_REMAINING_STEPS_FACTOR = 100.0  # how many more steps like it may follow a single small one
# A penalty is weak if it is worth less than this share of every component's rows.
_WEAK = 0.1
# The criteria are sensitive to a penalty even where the evidence is not. A run's own is kept
# only if its latest estimate counts the same effective parameters to within this.
_RECOUNT = 0.25
_LIGHT = 0.5  # the imaginary rows of a light penalty
_KEPT_WEIGHT = 0.25  # the share of its weight that a component must keep when it is widened


@dataclass(kw_only=True)
class PenalizedRun(Run):
    """A run with its penalty, and the E-step that was made where it stands."""

    prior: Prior
    statistics: Array
    factors: Array
    log_evidence: float  # the merit, without any preference
    n_iter: int = 0
    converged: bool = False  # under ``prior``, and as far as the options ask


@dataclass(kw_only=True)
class PenalizedMaximum(Maximum):
    """Its objective is the log evidence per row."""

    prior: Prior  # the penalty that it is a maximum under


@dataclass(frozen=True)
class Evidence(Objective[PenalizedRun]):
    """``family`` has no penalty of its own."""

    family: HasPrior
    options: EMOptions
    preference: Preference | None = None

    margin = _DECISIVE
    most_finalists = N_FINALISTS

    def start(self, sample: Sample, runs: Sequence[Run]) -> list[PenalizedRun]:
        if not runs:
            return []
        params = np.array([run.params for run in runs])
        found = assess(self.family, sample, params, self.options.workers)
        return [
            PenalizedRun(
                **vars(
                    replace(runs[i], score=evidence + self._preferred(sample, params[i]))
                ),
                prior=prior,
                statistics=statistics,
                factors=factors,
                log_evidence=evidence,
            )
            for i, evidence, prior, statistics, factors in found
        ]

    def advance(
        self, sample: Sample, runs: Sequence[PenalizedRun], n_steps: int
    ) -> list[PenalizedRun]:
        has_steps = [run.n_iter < self.options.max_iter - 1 for run in runs]
        moving = list(itertools.compress(runs, has_steps))
        spent = [run for run, moves in zip(runs, has_steps) if not moves]
        advanced = self._round(sample, moving, n_steps) if moving else []
        return advanced + [
            replace(run, settled=True, change=0.0)
            for run in self._reassessed(sample, spent)
        ]

    def _reassessed(self, sample: Sample, runs: list[PenalizedRun]) -> list[PenalizedRun]:
        """Return the runs where they stand, with their evidence and penalty on ``sample``."""
        ready = [run for run in runs if run.sample is sample]
        for run in runs:
            if run.sample is not sample:
                plain = Run(params=run.params, sample=sample, n_starts=run.n_starts)
                ready += [
                    replace(new, n_iter=run.n_iter) for new in self.start(sample, [plain])
                ]
        return ready

    def _round(
        self, sample: Sample, runs: Sequence[PenalizedRun], n_steps: int
    ) -> list[PenalizedRun]:
        """Return the runs after up to ``n_steps`` of EM and a new estimate of their penalty."""
        model, params = self._first_step(runs)
        wanted = self.options.tol * sample.total
        tol = max(SETTLED, wanted)
        gaps, n_iter = np.full(len(runs), np.inf), np.ones(len(runs), int)
        if n_steps > 1:
            # While the penalty is still moving, a rough maximum under it will do.
            rough = max(tol, min(_DECISIVE, *(run.change for run in runs)))
            options = self.options._replace(tol=rough / sample.n_drawn, max_iter=n_steps)
            # A run that has fewer steps left is charged for the others beforehand.
            n_left = [self.options.max_iter - 1 - run.n_iter for run in runs]
            ends, charged = (
                Runs.start(params, stepped=True),
                n_steps - np.minimum(n_left, n_steps),
            )
            ends.states["n_iter"] = charged
            run_em(model, sample, ends, options)
            params, n_iter = ends.params, ends.states["n_iter"] - charged
            gaps = ends.states["gap"] * sample.n_drawn
        params = np.ascontiguousarray(params[:, : self.family.size])
        advanced = []
        for i, evidence, prior, statistics, factors in assess(
            self.family, sample, params, self.options.workers
        ):
            last, score = runs[i], evidence + self._preferred(sample, params[i])
            change = abs(score - last.score) if last.sample is sample else np.inf
            if n_steps > 1:
                gap, settled = (
                    gaps[i],
                    change <= tol and gaps[i] <= _REMAINING_STEPS_FACTOR * tol,
                )
            else:
                gap, settled = (
                    _REMAINING_STEPS_FACTOR * change,
                    _REMAINING_STEPS_FACTOR * change <= tol,
                )
            recount = abs(prior.n_parameters - last.prior.n_parameters)
            converged = bool(max(gap, change) <= wanted and recount < _RECOUNT)
            run = replace(
                last,
                params=params[i],
                sample=sample,
                score=score,
                change=change if np.isfinite(change) else 0.0,
                settled=bool(settled),
                prior=last.prior if converged else prior,
                statistics=statistics,
                factors=factors,
                log_evidence=evidence,
                n_iter=last.n_iter + int(n_iter[i]),
                converged=converged,
            )
            if gap <= tol and self._has_weak_penalty(last) and self._has_weak_penalty(run):
                run.settled, run.change = True, 0.0
            advanced.append(run)
        return advanced

    def _preferred(self, sample: Sample, params: Array) -> float:
        if self.preference is None:
            return 0.0
        subsample = sample.subsample
        (gain,) = self.preference(subsample, params[None])
        return float(gain) * subsample.rows_per_draw / sample.rows_per_draw

    def _has_weak_penalty(self, run: PenalizedRun) -> bool:
        """Whether estimating it again would hardly move the fit."""
        counts = run.statistics[: self.family.n_components].tolist()
        return bool(run.prior.strength < _WEAK * min(counts))

    def _penalized(
        self, params: Sequence[Array], priors: Sequence[Prior]
    ) -> tuple[WithConstants[HasPrior], Array]:
        """A stack with each run's penalty after its parameters, and the model for that."""
        family, constants = self.family, np.array([prior.constants for prior in priors])
        model = WithConstants(
            family, constants.shape[1], type(family).with_penalties, family.penalty_slot
        )
        return model, join_runs(np.array(params), constants)

    def _first_step(
        self, runs: Sequence[PenalizedRun]
    ) -> tuple[WithConstants[HasPrior], Array]:
        """The same after an M-step, for which the pass has been made already."""
        model, params = self._penalized([r.params for r in runs], [r.prior for r in runs])
        statistics = np.array([run.statistics for run in runs])
        factors = np.array([run.factors for run in runs])
        with np.errstate(all="ignore"):
            return model, model.next_params(
                statistics, params, factors, runs[0].sample.total
            )

    def _degeneracy(self, sample: Sample, params: Array) -> Degeneracy:
        """A point mass is a real group here, since the evidence bounds its gain."""
        found = self.family.check_degeneracy(sample, params)
        return found._replace(reason=found.reason_unless_a_group)

    def is_wanted(self, run: PenalizedRun) -> bool:
        return self._degeneracy(run.sample, run.params).status == Status.OK

    def is_same(self, leader: PenalizedRun, run: PenalizedRun) -> bool:
        return leader.score - run.score <= _SAME

    def variants(self, run: PenalizedRun) -> list[PenalizedRun]:
        """The run under a light penalty, since a strong one can confirm itself.

        A thin component that is pulled toward the others' shape takes in their stray rows, and
        then looks like them.
        """
        has_shapes = self.family.n_features > 1
        if not has_shapes or run.prior.strength <= _LIGHT or self._has_weak_penalty(run):
            return []
        # It is no estimate, so it has no count of parameters, and no run converges under it.
        light = run.prior._replace(strength=np.array(_LIGHT), n_parameters=np.array(np.inf))
        return [replace(run, prior=light, n_starts=0, settled=False, favoured=True)]

    def refilled(self, runs: list[PenalizedRun]) -> list[PenalizedRun]:
        """Put the best run's empty components to use, as the model has rows in every one."""
        best, k = runs[0], self.family.n_components
        empty, sample = np.flatnonzero(best.statistics[:k] < NO_ROWS), best.sample
        if not empty.size or sample.n_rows <= k:
            return runs
        params = Partition(self.family, sample, best.params).on_the_worst_rows(empty)
        tried = self.start(
            sample, [Run(params=params, sample=sample, n_starts=best.n_starts)]
        )
        for _ in range(2):
            tried = self.advance(sample, tried, STEPS_PER_ROUND) if tried else []
        fuller = [run for run in tried if (run.statistics[:k] < NO_ROWS).sum() < empty.size]
        return list(filter(self.is_wanted, fuller)) or runs

    def to_maxima(self, sample: Sample, runs: Sequence[PenalizedRun]) -> list[Maximum]:
        """The first is the one to choose."""
        maxima = []
        for run, maximum in zip(runs, self._converge(sample, list(map(_widened, runs)))):
            before, after = map(self.family.weights, (run.params, maximum.params))
            # Where groups overlap, a wider variance can cost a component most of its rows.
            if run.prior.widens and (after < _KEPT_WEIGHT * before).any():
                (maximum,) = self._converge(sample, [run])
            maxima.append(maximum)
        return sorted(maxima, key=lambda m: (m.degeneracy.status, -m.objective))

    def _converge(self, sample: Sample, runs: list[PenalizedRun]) -> list[PenalizedMaximum]:
        """The maximum that each run reaches under its penalty, and the evidence there."""
        moving = [run for run in runs if not run.converged]
        ends = iter(self._run_to_the_end(sample, moving) if moving else [])
        return [
            PenalizedMaximum(
                params=run.params,
                objective=run.log_evidence / sample.total,
                n_iter=run.n_iter,
                converged=run.converged,
                degeneracy=self._degeneracy(sample, run.params),
                n_starts=run.n_starts,
                log_likelihood=float(run.statistics[-1]),
                prior=run.prior,
            )
            for run in (run if run.converged else next(ends) for run in runs)
        ]

    def _run_to_the_end(
        self, sample: Sample, runs: list[PenalizedRun]
    ) -> list[PenalizedRun]:
        options, (model, params) = self.options, self._first_step(runs)
        ends = head_start(model, sample, Runs.start(params, stepped=True), options)
        ends.states["n_iter"] = [run.n_iter for run in runs]
        run_em(model, sample, ends, options)
        params = ends.params[:, : self.family.size].copy()
        ended = list(runs)
        for i, evidence, _, statistics, _ in assess(
            self.family, sample, params, options.workers
        ):
            ended[i] = replace(
                runs[i],
                params=params[i],
                statistics=statistics,
                log_evidence=evidence,
                n_iter=int(ends.states["n_iter"][i]),
                converged=bool(ends.states["gap"][i] <= options.tol),
            )
        return ended


def _widened(run: PenalizedRun) -> PenalizedRun:
    if not run.prior.widens:
        return run
    return replace(
        run, prior=run.prior._replace(sizes=run.prior.wider_sizes), converged=False
    )
