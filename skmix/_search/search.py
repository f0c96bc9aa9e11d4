"""The search: successive halving of the starts, moves from the best run, and then all rows."""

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
    Screen,
    distinct_maxima,
    is_ok,
    run_each,
    show_starts,
)
from .moves import Partition
from .objective import SETTLED, Likelihood, Objective, R, Run
from .schedule import N_FINALISTS, Schedule, Stage

# A run stays in contention if so many more rounds like its last would bring it near the best.
_ROUNDS_AHEAD = 3.0
_WORTH_A_MOVE = 1.0  # moves go on for as long as they gain this much in log-likelihood


def search(
    objective: Objective[R], sample: Sample, starts: Array, n_favoured: int = 0
) -> list[Maximum]:
    """The maxima that the best of ``starts`` lead to, and the first ``n_favoured``."""
    return converge(objective, sample, explore(objective, sample, starts, n_favoured))


def explore(
    objective: Objective[R], sample: Sample, starts: Array, n_favoured: int = 0
) -> list[R]:
    """The runs that have settled on the subsample. The first is the one to choose."""
    schedule = objective.schedule(sample)
    stages = schedule.halving(len(starts))
    runs = objective.start(stages[0].sample, _runs(stages[0].sample, starts, n_favoured))
    for stage in stages:
        runs = _race(objective, stage, runs, show=stage is stages[0])
    if not objective.options.moves or objective.family.n_components == 1:
        return _race(objective, schedule.settling, runs)
    variants = objective.variants(runs[0])[: schedule.n_finalists - 1]
    runs = _race(objective, schedule.settling, runs + variants)
    return _improve(objective, schedule, runs)


def converge(objective: Objective[R], sample: Sample, runs: list[R]) -> list[Maximum]:
    """Take the best of the runs from the subsample to their maxima on all rows."""
    for stage in objective.schedule(sample).last_stages():
        runs = _race(objective, stage, runs)
    return objective.to_maxima(sample, runs)


def maximize(
    family: Searchable,
    sample: Sample,
    starts: Array,
    options: EMOptions,
    wanted: Screen = is_ok,
    n_favoured: int = 0,
) -> list[Maximum]:
    """The distinct maxima of a family's own objective, highest first.

    If the best runs all end where they are not ``wanted``, every start is run to its end.
    """
    subsample, objective = sample.subsample, Likelihood(family, options, wanted)
    maxima = []
    if len(starts) > N_FINALISTS or options.moves or subsample is not sample:
        maxima = search(objective, sample, starts, n_favoured)
        if any(map(wanted, maxima)):
            return maxima
    ends = run_each(family, subsample, starts, options)
    if not (ends or maxima):
        raise ValueError(NO_FINITE_START)
    if subsample is sample:
        return distinct_maxima([replace(m, n_starts=0) for m in maxima] + ends, options.tol)
    best = next(filter(wanted, ends), None)
    return maxima + on_all_rows(family, sample, best, options) if best else maxima


def on_all_rows(
    family: Searchable, sample: Sample, maximum: Maximum, options: EMOptions
) -> list[Maximum]:
    """Where a maximum of the subsample leads on all rows."""
    objective, subsample = Likelihood(family, options), sample.subsample
    run = Run(params=maximum.params, sample=subsample, n_starts=maximum.n_starts)
    return converge(objective, sample, objective.start(subsample, [run]))


def _runs(sample: Sample, starts: Array, n_favoured: int = 0) -> list[Run]:
    """One for each distinct start."""
    alike: dict[float, list[Run]] = {}
    for index, (start, key) in enumerate(zip(starts, starts.sum(axis=1).tolist())):
        others = alike.setdefault(key, [])
        if twin := next((r for r in others if np.array_equal(r.params, start)), None):
            twin.n_starts += 1
        else:
            others.append(Run(params=start, sample=sample, favoured=index < n_favoured))
    return [run for others in alike.values() for run in others]


def _race(
    objective: Objective[R], stage: Stage, runs: list[R], show: bool = False
) -> list[R]:
    """The leaders after the rounds of one stage."""
    for _ in range(stage.n_rounds):
        resting = [run for run in runs if run.settled and run.sample is stage.sample]
        moving = [run for run in runs if not run.settled or run.sample is not stage.sample]
        if moving and stage.n_steps:
            runs = resting + objective.advance(stage.sample, moving, stage.n_steps)
        if not runs:
            raise ValueError(NO_FINITE_START)
        if show:
            each = [run for run in runs for _ in range(run.n_starts)]
            heights = [run.score / stage.sample.n_drawn for run in each]
            show_starts(stage.sample, objective.options, heights, "after a few steps")
        runs = _leaders(objective, stage, runs)
        if all(run.settled for run in runs):
            break
    return runs


def _leaders(objective: Objective[R], stage: Stage, runs: Sequence[R]) -> list[R]:
    """The best run that is wanted, and then the best others that are still in contention."""
    runs = _distinct(objective, runs)
    if len(runs) == 1:
        return runs
    best = next(filter(objective.is_wanted, runs), runs[0])
    least = best.score - min(objective.margin, stage.margin)
    others = [run for run in runs if run is not best]
    rivals = [run for run in others if run.score + _ROUNDS_AHEAD * run.change > least]
    kept = [best, *rivals[: stage.n_kept - 1]]
    return kept + [
        run for run in others if run.favoured and all(run is not r for r in kept)
    ]


def _distinct(objective: Objective[R], runs: Sequence[R]) -> list[R]:
    """The most merit first, with runs that lead to the same maximum as one."""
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


def _improve(objective: Objective[R], schedule: Schedule, runs: list[R]) -> list[R]:
    """Offer moves to the best run, for as long as one of them gains."""
    family, trial = objective.family, schedule.trial
    worthwhile = max(_WORTH_A_MOVE, objective.options.tol * trial.sample.total)
    for _ in range(family.n_components):
        best = runs[0]
        partition = Partition(family, trial.sample, best.params, schedule.share)
        moves = partition.moves(schedule.n_finalists, worthwhile)
        fresh = [replace(run, n_starts=0) for run in _runs(trial.sample, moves)]
        tried = objective.start(trial.sample, fresh)
        tried = objective.advance(trial.sample, tried, trial.n_steps) if tried else []
        ahead = [run for run in tried if run.score > best.score + SETTLED]
        if not ahead:
            break
        runs = _race(objective, schedule.settling, _leaders(objective, trial, runs + ahead))
        if runs[0].score < best.score + worthwhile:
            break
    return runs
