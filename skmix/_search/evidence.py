"""The objective of default fits: EM under an estimated penalty, ranked by the evidence.

``choice`` hands it to the search. A round takes some EM steps under each run's penalty, and
then estimates the penalty afresh from the responsibilities, together with the run's evidence
(docs/evidence.md, "The approximation"). Last, EM converges under the final penalty. A run
takes at most ``max_iter`` steps in all, of which the last is kept for the final penalty.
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
from .._families.degeneracy import MAX_EMPTY_COUNT
from .._families.prior import HasPrior, Prior, assess
from .._typing import Array
from .maxima import Maximum, head_start
from .moves import Partition
from .objective import SETTLED_TOL, Objective, Run
from .schedule import N_FINALISTS, STEPS_PER_ROUND

# Maps a sample and a stack to what a method adds to each run's log evidence, shape (n_runs,).
Preference = Callable[[Sample, Array], Array]

# Runs whose scores agree to within this have found the same maximum.
_SAME_EVIDENCE_TOL = 2 * SETTLED_TOL
_DECISIVE_LEAD = 5.0  # a lead in log evidence that is taken as decisive
# The gain that may remain after one small step, as a multiple of that step's gain.
_REMAINING_STEPS_FACTOR = 100.0
# A penalty is weak if its imaginary rows are under this share of every component's rows.
_WEAK_PENALTY_SHARE = 0.1
# The criteria are sensitive to a penalty even where the evidence is not. So a run has converged
# only if the new estimate of its penalty changes the effective parameters by less than this.
_N_PARAMETERS_TOL = 0.25
_LIGHT_STRENGTH = 0.5  # the imaginary rows of a light penalty
# The share of its weight that each component must keep when the penalty is widened.
_MIN_KEPT_WEIGHT = 0.25


@dataclass(kw_only=True)
class PenalizedRun(Run):
    """A run with its penalty, and the result of a pass at its current parameters."""

    prior: Prior  # the penalty for its next steps
    statistics: Array  # at ``params`` on ``sample``, shape (n_moments + 1,)
    factors: Array  # of ``params``, shape (n_factors,)
    log_evidence: float  # the score, without any preference
    n_iter: int = 0  # EM steps in all rounds so far
    converged: bool = False  # under ``prior``, to the tolerance in the options


@dataclass(kw_only=True)
class PenalizedMaximum(Maximum):
    """A maximum of a penalised likelihood. Its ``objective`` is the log evidence per row."""

    prior: Prior  # the penalty that it is a maximum under


@dataclass(frozen=True)
class Evidence(Objective[PenalizedRun]):
    """The objective that scores runs by their log evidence, plus any bonus from a method.

    ``family`` must have no penalty, since each run carries the one that was estimated for it.
    """

    family: HasPrior
    options: EMOptions
    preference: Preference | None = None

    margin = _DECISIVE_LEAD
    max_finalists = N_FINALISTS

    def start(self, sample: Sample, runs: Sequence[Run]) -> list[PenalizedRun]:
        """Return the runs with a first score and penalty on ``sample``, without any EM step.

        Runs whose likelihood is not finite are left out.
        """
        if not runs:
            return []
        params = np.array([run.params for run in runs])
        assessments = assess(self.family, sample, params, self.options.workers)
        return [
            PenalizedRun(
                **vars(
                    replace(
                        runs[i], score=evidence + self._preference_term(sample, params[i])
                    )
                ),
                prior=prior,
                statistics=statistics,
                factors=factors,
                log_evidence=evidence,
            )
            for i, evidence, prior, statistics, factors in assessments
        ]

    def advance(
        self, sample: Sample, runs: Sequence[PenalizedRun], n_steps: int
    ) -> list[PenalizedRun]:
        """Return the runs after up to ``n_steps`` of EM on ``sample``, with new evidence.

        Runs that have only one step left of ``max_iter`` are not moved. They come last, marked
        as settled, which means that they need no more rounds. Runs whose likelihood is not
        finite are left out.
        """
        has_steps = [run.n_iter < self.options.max_iter - 1 for run in runs]
        moving = list(itertools.compress(runs, has_steps))
        out_of_steps = [run for run, can_step in zip(runs, has_steps) if not can_step]
        advanced = self._round(sample, moving, n_steps) if moving else []
        return advanced + [
            replace(run, settled=True, change=0.0)
            for run in self._reassessed(sample, out_of_steps)
        ]

    def _reassessed(self, sample: Sample, runs: list[PenalizedRun]) -> list[PenalizedRun]:
        """Return the runs unmoved, with their evidence and penalty computed on ``sample``."""
        ready = [run for run in runs if run.sample is sample]
        for run in runs:
            if run.sample is not sample:
                plain = Run(
                    params=run.params,
                    sample=sample,
                    n_starts=run.n_starts,
                    favoured=run.favoured,
                )
                ready += [
                    replace(new, n_iter=run.n_iter) for new in self.start(sample, [plain])
                ]
        return ready

    def _round(
        self, sample: Sample, runs: Sequence[PenalizedRun], n_steps: int
    ) -> list[PenalizedRun]:
        """Return the runs after up to ``n_steps`` of EM and a new estimate of their penalty.

        A run is settled once both its score and EM have almost stopped changing, or, under a
        weak penalty, once EM has. A run that has converged to ``options.tol`` keeps the
        penalty that it converged under. Runs whose likelihood is not finite are left out.
        """
        model, params = self._first_m_step(runs)
        final_tol = self.options.tol * sample.total
        tol = max(SETTLED_TOL, final_tol)
        gaps, n_iter = np.full(len(runs), np.inf), np.ones(len(runs), int)
        if n_steps > 1:
            # While the penalty is still moving, a rough maximum under it will do.
            rough_tol = max(tol, min(_DECISIVE_LEAD, *(run.change for run in runs)))
            options = self.options._replace(
                tol=rough_tol / sample.n_drawn, max_iter=n_steps
            )
            # A run with fewer than n_steps left begins its count higher, so as to stop in time.
            n_left = [self.options.max_iter - 1 - run.n_iter for run in runs]
            em_runs, charged = (
                Runs.start(params, stepped=True),
                n_steps - np.minimum(n_left, n_steps),
            )
            em_runs.states["n_iter"] = charged
            run_em(model, sample, em_runs, options)
            params, n_iter = em_runs.params, em_runs.states["n_iter"] - charged
            gaps = em_runs.states["gap"] * sample.n_drawn
        params = np.ascontiguousarray(params[:, : self.family.size])
        advanced = []
        for i, evidence, prior, statistics, factors in assess(
            self.family, sample, params, self.options.workers
        ):
            previous, score = runs[i], evidence + self._preference_term(sample, params[i])
            change = abs(score - previous.score) if previous.sample is sample else np.inf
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
            n_parameters_change = abs(prior.n_parameters - previous.prior.n_parameters)
            converged = bool(
                max(gap, change) <= final_tol and n_parameters_change < _N_PARAMETERS_TOL
            )
            run = replace(
                previous,
                params=params[i],
                sample=sample,
                score=score,
                change=change if np.isfinite(change) else 0.0,
                settled=bool(settled),
                prior=previous.prior if converged else prior,
                statistics=statistics,
                factors=factors,
                log_evidence=evidence,
                n_iter=previous.n_iter + int(n_iter[i]),
                converged=converged,
            )
            if (
                gap <= tol
                and self._has_weak_penalty(previous)
                and self._has_weak_penalty(run)
            ):
                run.settled, run.change = True, 0.0
            advanced.append(run)
        return advanced

    def _preference_term(self, sample: Sample, params: Array) -> float:
        """Return the bonus that a method adds to one run's log evidence, or 0 if none.

        The function ``preference`` computes the bonus on the subsample, and it is scaled to the
        rows drawn in ``sample``.
        """
        if self.preference is None:
            return 0.0
        subsample = sample.subsample
        (gain,) = self.preference(subsample, params[None])
        return float(gain) * subsample.rows_per_draw / sample.rows_per_draw

    def _has_weak_penalty(self, run: PenalizedRun) -> bool:
        """Return whether the penalty's imaginary rows are few beside each component's rows.

        Estimating such a penalty again would hardly move the fit.
        """
        counts = run.statistics[: self.family.n_components].tolist()
        return bool(run.prior.strength < _WEAK_PENALTY_SHARE * min(counts))

    def _stack_with_penalties(
        self, params: Sequence[Array], priors: Sequence[Prior]
    ) -> tuple[WithConstants[HasPrior], Array]:
        """Return a model that penalises each run by its prior, and the stack for that model.

        The stack has shape (n_runs, size + n_constants): each run's parameters, and then the
        constants of its penalty.
        """
        family, constants = self.family, np.array([prior.constants for prior in priors])
        model = WithConstants(
            family, constants.shape[1], type(family).with_penalties, family.penalty_slot
        )
        return model, join_runs(np.array(params), constants)

    def _first_m_step(
        self, runs: Sequence[PenalizedRun]
    ) -> tuple[WithConstants[HasPrior], Array]:
        """Return a model that penalises each run by its prior, and the stack after one M-step.

        The M-step uses the statistics that the runs hold, so no pass is needed. The stack has
        shape (n_runs, size + n_constants), with each run's penalty after its parameters.
        """
        model, params = self._stack_with_penalties(
            [r.params for r in runs], [r.prior for r in runs]
        )
        statistics = np.array([run.statistics for run in runs])
        factors = np.array([run.factors for run in runs])
        with np.errstate(all="ignore"):
            return model, model.next_params(
                statistics, params, factors, runs[0].sample.total
            )

    def _degeneracy(self, sample: Sample, params: Array) -> Degeneracy:
        """Return what makes the fit at ``params`` spurious, allowing groups of equal values.

        A component on such a point mass is accepted unless it has collapsed, since the evidence
        bounds its gain.
        """
        degeneracy = self.family.check_degeneracy(sample, params)
        return degeneracy._replace(reason=degeneracy.reason_unless_a_group)

    def is_wanted(self, run: PenalizedRun) -> bool:
        """Return whether the run is neither spurious nor collapsed.

        A component on a real group of equal values does not count as spurious.
        """
        return self._degeneracy(run.sample, run.params).status == Status.OK

    def is_same(self, leader: PenalizedRun, run: PenalizedRun) -> bool:
        """Return whether ``run`` scores so close below ``leader`` that they share a maximum."""
        return leader.score - run.score <= _SAME_EVIDENCE_TOL

    def variants(self, run: PenalizedRun) -> list[PenalizedRun]:
        """Return a list with a copy of the run under a light penalty, or an empty list.

        A strong penalty can confirm itself: a thin component that is pulled toward the others'
        shape takes in their stray rows, and then looks like them. The list is empty for one
        feature, and if the penalty has at most ``_LIGHT_STRENGTH`` imaginary rows, or few
        beside every component's rows.
        """
        has_shapes = self.family.n_features > 1
        if (
            not has_shapes
            or run.prior.strength <= _LIGHT_STRENGTH
            or self._has_weak_penalty(run)
        ):
            return []
        # The light penalty is no estimate. Its infinite count of parameters keeps any run from
        # being marked as converged under it.
        light = run.prior._replace(
            strength=np.array(_LIGHT_STRENGTH), n_parameters=np.array(np.inf)
        )
        return [replace(run, prior=light, n_starts=0, settled=False, favoured=True)]

    def refill_empty_components(self, runs: list[PenalizedRun]) -> list[PenalizedRun]:
        """Return the best run with its empty components put to use, or else ``runs`` unchanged.

        The evidence assumes that every component has rows. So any empty components of
        ``runs[0]`` are moved to the least likely rows, and two rounds are run. If the result is
        not spurious and has fewer empty components, a list of that run alone is returned.
        """
        best, n_components = runs[0], self.family.n_components
        empty, sample = (
            np.flatnonzero(best.statistics[:n_components] < MAX_EMPTY_COUNT),
            best.sample,
        )
        if not empty.size or sample.n_rows <= n_components:
            return runs
        params = Partition(self.family, sample, best.params).moved_to_least_likely_rows(
            empty
        )
        tried = self.start(
            sample, [Run(params=params, sample=sample, n_starts=best.n_starts)]
        )
        for _ in range(2):
            tried = self.advance(sample, tried, STEPS_PER_ROUND) if tried else []
        fuller = [
            run
            for run in tried
            if (run.statistics[:n_components] < MAX_EMPTY_COUNT).sum() < empty.size
        ]
        return list(filter(self.is_wanted, fuller)) or runs

    def to_maxima(self, sample: Sample, runs: Sequence[PenalizedRun]) -> list[Maximum]:
        """Return each run's maximum, by falling evidence, with spurious and collapsed last.

        The first is the one to choose. Each run converges under a penalty that favours the
        slightly wider variances that predict new rows best, unless that costs a component most
        of its weight.
        """
        maxima = []
        for run, maximum in zip(
            runs, self._converge(sample, list(map(_with_wider_penalty, runs)))
        ):
            before, after = map(self.family.weights, (run.params, maximum.params))
            # Where groups overlap, a wider variance can cost a component most of its rows.
            if run.prior.widens and (after < _MIN_KEPT_WEIGHT * before).any():
                (maximum,) = self._converge(sample, [run])
            maxima.append(maximum)
        return sorted(maxima, key=lambda m: (m.degeneracy.status, -m.objective))

    def _converge(self, sample: Sample, runs: list[PenalizedRun]) -> list[PenalizedMaximum]:
        """Return the maximum that each run reaches under its current penalty, in order."""
        unconverged = [run for run in runs if not run.converged]
        finished = iter(
            self._run_to_convergence(sample, unconverged) if unconverged else []
        )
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
            for run in (run if run.converged else next(finished) for run in runs)
        ]

    def _run_to_convergence(
        self, sample: Sample, runs: list[PenalizedRun]
    ) -> list[PenalizedRun]:
        """Return the runs after EM has converged under their penalties or reached ``max_iter``.

        The evidence is computed afresh, but each penalty is kept. A run whose likelihood
        ceases to be finite is returned as it was.
        """
        options, (model, params) = self.options, self._first_m_step(runs)
        em_runs = head_start(model, sample, Runs.start(params, stepped=True), options)
        em_runs.states["n_iter"] = [run.n_iter for run in runs]
        run_em(model, sample, em_runs, options)
        params = em_runs.params[:, : self.family.size].copy()
        finished = list(runs)
        for i, evidence, _, statistics, _ in assess(
            self.family, sample, params, options.workers
        ):
            finished[i] = replace(
                runs[i],
                params=params[i],
                statistics=statistics,
                log_evidence=evidence,
                n_iter=int(em_runs.states["n_iter"][i]),
                converged=bool(em_runs.states["gap"][i] <= options.tol),
            )
        return finished


def _with_wider_penalty(run: PenalizedRun) -> PenalizedRun:
    """Return the run with its penalty set to the wider variances that predict new rows best.

    The copy is marked as not converged. If the penalty would not change, the run itself is
    returned.
    """
    if not run.prior.widens:
        return run
    return replace(
        run, prior=run.prior._replace(sizes=run.prior.predictive_sizes), converged=False
    )
