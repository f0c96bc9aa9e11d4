"""The search: successive halving of the starts, moves from the best run, and then all rows.

A method calls ``maximize`` with its starts, a stack of shape (n_starts, size). ``choice``
calls the two halves, ``explore`` and ``converge``, with the evidence as the objective.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._data.sample import Sample
from .._engine.runs import EMOptions
from .._families.protocols import Searchable
from .._typing import Array
from .maxima import (
    NO_FINITE_START,
    Maximum,
    MaximumFilter,
    distinct_maxima,
    is_ok,
    run_each,
    show_starts,
)
from .moves import Partition
from .objective import SETTLED_TOL, Likelihood, Objective, R, Run
from .schedule import N_FINALISTS, Schedule, Stage

# A run stays in contention if this many times its ``change`` would bring it near the best.
_ROUNDS_AHEAD = 3.0
_MIN_MOVE_GAIN = 1.0  # moves go on for as long as they gain this much in log-likelihood


def search(
    objective: Objective[R], sample: Sample, starts: Array, n_favoured: int = 0
) -> list[Maximum]:
    """Return the maxima on all rows that the best of ``starts`` lead to.

    The runs from the first ``n_favoured`` starts are kept to the end however they rank.
    """
    return converge(objective, sample, explore(objective, sample, starts, n_favoured))


def explore(
    objective: Objective[R], sample: Sample, starts: Array, n_favoured: int = 0
) -> list[R]:
    """Return the best runs from ``starts``, nearly converged on the subsample, best first.

    The worse runs are dropped in stages, and the rest go on until they hardly gain. The best is
    then offered split-and-merge moves, if the options allow them and there are several
    components. The runs from the first ``n_favoured`` starts are kept however they rank.
    """
    schedule = objective.schedule(sample)
    stages = schedule.halving_stages(len(starts))
    runs = objective.start(
        stages[0].sample, _runs_from_starts(stages[0].sample, starts, n_favoured)
    )
    for stage in stages:
        runs = _run_stage(objective, stage, runs, show=stage is stages[0])
    if not objective.options.moves or objective.family.n_components == 1:
        return _run_stage(objective, schedule.settling_stage, runs)
    variants = objective.variants(runs[0])[: schedule.n_finalists - 1]
    runs = _run_stage(objective, schedule.settling_stage, runs + variants)
    return _apply_moves(objective, schedule, runs)


def converge(objective: Objective[R], sample: Sample, runs: list[R]) -> list[Maximum]:
    """Return the maxima on all rows that the best of the subsample's ``runs`` lead to."""
    for stage in objective.schedule(sample).last_stages():
        runs = _run_stage(objective, stage, runs)
    return objective.to_maxima(sample, runs)


def maximize(
    family: Searchable,
    sample: Sample,
    starts: Array,
    options: EMOptions,
    wanted: MaximumFilter = is_ok,
    n_favoured: int = 0,
) -> list[Maximum]:
    """Return the distinct maxima of the family's objective that ``starts`` lead to.

    They come highest first. If the search finds no maximum that the filter ``wanted`` accepts,
    every start is run to convergence on the subsample. For a larger sample, only the best
    wanted result of that is taken on to all rows, and is put last. A few starts on a small
    sample, without moves, are all run to convergence at once.

    The runs from the first ``n_favoured`` starts are kept however they rank. Raises
    ValueError if no start has a finite likelihood.
    """
    subsample, objective = sample.subsample, Likelihood(family, options, wanted)
    maxima = []
    if len(starts) > N_FINALISTS or options.moves or subsample is not sample:
        maxima = search(objective, sample, starts, n_favoured)
        if any(map(wanted, maxima)):
            return maxima
    from_every_start = run_each(family, subsample, starts, options)
    if not (from_every_start or maxima):
        raise ValueError(NO_FINITE_START)
    if subsample is sample:
        return distinct_maxima(
            [replace(m, n_starts=0) for m in maxima] + from_every_start, options.tol
        )
    best = next(filter(wanted, from_every_start), None)
    return maxima + on_all_rows(family, sample, best, options) if best else maxima


def on_all_rows(
    family: Searchable, sample: Sample, maximum: Maximum, options: EMOptions
) -> list[Maximum]:
    """Return a list of the one maximum on all rows that a maximum of the subsample leads to."""
    objective, subsample = Likelihood(family, options), sample.subsample
    run = Run(params=maximum.params, sample=subsample, n_starts=maximum.n_starts)
    return converge(objective, sample, objective.start(subsample, [run]))


def _runs_from_starts(sample: Sample, starts: Array, n_favoured: int = 0) -> list[Run]:
    """Return a ``Run`` for each distinct start, with ``n_starts`` counting its copies.

    The runs from the first ``n_favoured`` starts are marked as favoured, so that the search
    keeps them however they rank.
    """
    by_sum: dict[float, list[Run]] = {}
    for index, (start, key) in enumerate(zip(starts, starts.sum(axis=1).tolist())):
        others = by_sum.setdefault(key, [])
        if duplicate := next((r for r in others if np.array_equal(r.params, start)), None):
            duplicate.n_starts += 1
        else:
            others.append(Run(params=start, sample=sample, favoured=index < n_favoured))
    return [run for others in by_sum.values() for run in others]


def _run_stage(
    objective: Objective[R], stage: Stage, runs: list[R], show: bool = False
) -> list[R]:
    """Return the runs that survive the rounds of one stage, with the one to choose first.

    A round takes some EM steps and then drops the worse runs. Runs that hardly gain any more on
    the stage's sample take no steps, and the stage ends early once all are so. With ``show``
    and ``verbose=2``, each start's objective is printed. Raises ValueError if no run has a
    finite likelihood.
    """
    for _ in range(stage.n_rounds):
        settled = [run for run in runs if run.settled and run.sample is stage.sample]
        moving = [run for run in runs if not run.settled or run.sample is not stage.sample]
        if moving and stage.n_steps:
            runs = settled + objective.advance(stage.sample, moving, stage.n_steps)
        if not runs:
            raise ValueError(NO_FINITE_START)
        if show:
            per_start = [run for run in runs for _ in range(run.n_starts)]
            objectives = [run.score / stage.sample.n_drawn for run in per_start]
            show_starts(stage.sample, objective.options, objectives, "after a few steps")
        runs = _select_runs(objective, stage, runs)
        if all(run.settled for run in runs):
            break
    return runs


def _select_runs(objective: Objective[R], stage: Stage, runs: Sequence[R]) -> list[R]:
    """Return the runs that go on: the best acceptable one, and those that may overtake it.

    Duplicates are merged first. If ``objective`` accepts no run, the one with the highest score
    leads. The leader and its contenders, which follow by falling score, number at most
    ``stage.n_kept``. Runs that are marked as ``favoured`` follow however they rank.
    """
    runs = _merge_duplicates(objective, runs)
    if len(runs) == 1:
        return runs
    best = next(filter(objective.is_wanted, runs), runs[0])
    min_score = best.score - min(objective.margin, stage.margin)
    others = [run for run in runs if run is not best]
    contenders = [
        run for run in others if run.score + _ROUNDS_AHEAD * run.change > min_score
    ]
    kept = [best, *contenders[: stage.n_kept - 1]]
    return kept + [
        run for run in others if run.favoured and all(run is not r for r in kept)
    ]


def _merge_duplicates(objective: Objective[R], runs: Sequence[R]) -> list[R]:
    """Return the runs by falling score, with those that lead to the same maximum merged.

    A merged run is the best of its group. It counts all the group's starts, and is exempt from
    being dropped (``favoured``) if any member was.
    """
    merged: list[R] = []
    for run in sorted(runs, key=lambda run: -run.score):
        if merged and objective.is_same(last := merged[-1], run):
            merged[-1] = replace(
                last,
                n_starts=last.n_starts + run.n_starts,
                favoured=last.favoured or run.favoured,
            )
        else:
            merged.append(run)
    return merged


def _apply_moves(objective: Objective[R], schedule: Schedule, runs: list[R]) -> list[R]:
    """Return the runs after split-and-merge moves from the best one, the one to choose first.

    Moves that overtake ``runs[0]`` in a short trial join the runs, and all settle again. That
    is repeated while the best score rises enough, at most once for each component.
    """
    family, trial = objective.family, schedule.trial_stage
    min_gain = max(_MIN_MOVE_GAIN, objective.options.tol * trial.sample.total)
    for _ in range(family.n_components):
        best = runs[0]
        partition = Partition(family, trial.sample, best.params, schedule.budget_fraction)
        moves = partition.moves(schedule.n_finalists, min_gain)
        fresh = [replace(run, n_starts=0) for run in _runs_from_starts(trial.sample, moves)]
        tried = objective.start(trial.sample, fresh)
        tried = objective.advance(trial.sample, tried, trial.n_steps) if tried else []
        ahead = [run for run in tried if run.score > best.score + SETTLED_TOL]
        if not ahead:
            break
        runs = _run_stage(
            objective, schedule.settling_stage, _select_runs(objective, trial, runs + ahead)
        )
        if runs[0].score < best.score + min_gain:
            break
    return runs
