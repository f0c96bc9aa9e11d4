"""The one search: a short run from many starts, long runs from the best few."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._data.sample import Sample
from .._typing import Array
from .model import Degeneracy, Model
from .runs import EMOptions, EStep, Runs, run_em

# A short run: how near its limit it must be to stop early, and how many steps it gets.
SHORT = (1e-6, 20)
# How well a maximum is found on the subsample of a large sample.
ROUGH = (1e-7, 500)
_N_LONG_RUNS = 4
# With more rows times parameters than this, the worst short runs are stopped early.
_COSTLY = 10**6
# A maximum that trails by this much per row on a subsample will not lead on all rows.
_HOPELESS = 0.05
# Converged runs whose objectives per row agree this well have found the same maximum.
_SAME = 1e-8
NO_FINITE_START = (
    "No start gave a finite likelihood. Check any initial values, and look for rows that "
    "are many orders of magnitude from the rest."
)


@dataclass
class Maximum:
    """Where one or more runs ended, in working coordinates."""

    params: Array
    objective: float
    n_iter: int
    converged: bool
    degeneracy: Degeneracy
    n_starts: int = 1
    details: dict[str, Any] = field(default_factory=dict)
    log_likelihood: float | None = None  # of all rows, if that is known already


Screen = Callable[[Maximum], bool]


def worthy(maximum: Maximum) -> bool:
    """Wants maxima that are worth choosing."""
    return maximum.degeneracy.rank == 0


def sound(maximum: Maximum) -> bool:
    """Wants maxima that are not spurious in any way."""
    return not maximum.degeneracy.reason


def intact(maximum: Maximum) -> bool:
    """Wants every maximum, spurious or not, that has not collapsed."""
    return not maximum.degeneracy.collapsed


def best_of(maxima: Iterable[Maximum]) -> Maximum:
    """The highest maximum that is not spurious, or else the least bad one."""
    return min(maxima, key=lambda maximum: (maximum.degeneracy.rank, -maximum.objective))


def highest(maxima: Iterable[Maximum]) -> Maximum:
    """The highest maximum, spurious or not; a collapsed one only if there is no other."""
    return max(maxima, key=lambda maximum: (intact(maximum), maximum.objective))


def distinct_maxima(maxima: Iterable[Maximum], tol: float = 0.0) -> list[Maximum]:
    """Highest first, with the starts of equal maxima added up."""
    merged: list[Maximum] = []
    for maximum in sorted(maxima, key=lambda maximum: -maximum.objective):
        if (
            merged
            and merged[-1].objective - maximum.objective <= max(_SAME, 10 * tol)
            and merged[-1].degeneracy.rank == maximum.degeneracy.rank
        ):
            merged[-1].n_starts += maximum.n_starts
        else:
            merged.append(maximum)
    return merged


def finish(
    model: Model,
    sample: Sample,
    runs: Runs,
    options: EMOptions,
    n_starts: Sequence[int] | None = None,
    own_e_step: EStep | None = None,
) -> list[Maximum]:
    """Take every run to its end, and check it. Runs from invalid starts are left out."""
    runs = run_em(model, sample, runs, options, own_e_step)
    maxima = []
    for index, (objective, gap, n_iter) in enumerate(runs.progress()):
        if objective > -np.inf:
            params = runs.params[index].copy()
            degeneracy = model.check_degeneracy(sample, params)
            count = 1 if n_starts is None else n_starts[index]
            maxima.append(
                Maximum(params, objective, n_iter, gap <= options.tol, degeneracy, count)
            )
    return maxima


def run_each(
    model: Model, sample: Sample, starts: Array, options: EMOptions
) -> list[Maximum]:
    """The distinct maxima at which the ``starts`` end, if each is run in full."""
    ends = finish(model, sample, Runs.start(starts), options)
    show_starts(sample, options, [end.objective for end in ends], "at its end")
    return distinct_maxima(ends, options.tol)


def search(
    model: Model,
    sample: Sample,
    starts: Array,
    options: EMOptions,
    wanted: Screen = worthy,
    n_favoured: int = 0,
) -> list[Maximum]:
    """The distinct maxima that the best of ``starts`` lead to, highest first.

    The search goes on past maxima that are not ``wanted`` until it has met some that are.
    The first ``n_favoured`` starts get a long run however their short ones end.
    """
    subsample, counts = sample.subsample, [1] * len(starts)
    rough = options if subsample is sample else options.at_most(*ROUGH)
    few = len(starts) <= _N_LONG_RUNS and rough.tol >= SHORT[0] and subsample is sample
    if few and (maxima := run_each(model, sample, starts, rough)):
        return maxima  # as in a test, where all runs are short
    maxima = _short_then_long(
        model, subsample, starts, counts, rough, wanted, SHORT, _N_LONG_RUNS, n_favoured
    )
    return maxima if subsample is sample else polish(model, sample, maxima, options, wanted)


def polish(
    model: Model,
    sample: Sample,
    rough: Sequence[Maximum],
    options: EMOptions,
    wanted: Screen = worthy,
) -> list[Maximum]:
    """Carry the best of the maxima that were found on a subsample over to all rows."""
    queue = distinct_maxima(filter(wanted, rough), 1e-6) or [best_of(rough)]
    maxima: list[Maximum] = []
    while queue and not any(map(wanted, maxima)):
        rivals = [m for m in queue[:3] if m.objective > queue[0].objective - _HOPELESS]
        queue, counts = queue[len(rivals) :], [maximum.n_starts for maximum in rivals]
        starts = np.array([maximum.params for maximum in rivals])
        if sample.n_features == 1:
            starts = head_start(model, sample, starts, options).params
        maxima += _short_then_long(
            model, sample, starts, counts, options, wanted, (0.0, 2), 1
        )
    return distinct_maxima(maxima, options.tol)


def head_start(model: Model, sample: Sample, starts: Array, options: EMOptions) -> Runs:
    """Runs for a large sample of one feature, whose subsample has done the slow part."""
    runs = run_em(model, sample.subsample, Runs.start(starts), options.at_most(0.0, 5000))
    return runs.restarted()


def _short_then_long(
    model: Model,
    sample: Sample,
    starts: Array,
    counts: Sequence[int],
    options: EMOptions,
    wanted: Screen,
    limits: tuple[float, int],
    n_long_runs: int,
    n_favoured: int = 0,
) -> list[Maximum]:
    runs, short = Runs.start(starts), options.at_most(*limits)
    if len(starts) > 2 * _N_LONG_RUNS and starts.shape[1] * sample.n_rows > _COSTLY:
        runs = run_em(model, sample, runs, short.at_most(0.0, limits[1] // 4))
        show_starts(sample, options, runs.objectives, "after a few steps")
        heights = np.where(np.arange(len(starts)) < n_favoured, np.inf, runs.objectives)
        n_kept = max(2 * _N_LONG_RUNS, len(starts) // 4)
        kept = np.argsort(-heights, kind="stable")[:n_kept]
        runs = run_em(model, sample, runs[kept], short)
        counts = [counts[index] for index in kept]
    elif len(starts) > 1:
        runs = run_em(model, sample, runs, short)
        show_starts(sample, options, runs.objectives, "after a short run")
    # Runs that have come to rest at one height go on as one. But a run that has converged
    # does not follow one that has not, which may be on a plateau and about to leave.
    objectives, gaps = runs.objectives.tolist(), runs.states["gap"].tolist()
    queue: list[int] = []
    favoured: set[int] = set()
    totals: dict[int, int] = {}
    for index in sorted(range(len(counts)), key=lambda index: -objectives[index]):
        if not (
            queue
            and gaps[index] <= 10 * short.tol
            and not gaps[index] <= options.tol < gaps[queue[-1]]
            and objectives[queue[-1]] - objectives[index] <= 3 * limits[0]
        ):
            queue.append(index)
        if index < n_favoured:
            favoured.add(queue[-1])
        totals[queue[-1]] = totals.get(queue[-1], 0) + counts[index]
    queue.sort(key=lambda index: index not in favoured)

    maxima: list[Maximum] = []
    for first in range(0, len(queue), n_long_runs):
        batch = queue[first : first + n_long_runs]
        maxima += finish(model, sample, runs[batch], options, [totals[i] for i in batch])
        if sum(map(wanted, maxima)) >= n_long_runs / 2:
            break
    if not maxima:
        raise ValueError(NO_FINITE_START)
    return distinct_maxima(maxima, options.tol)


def show_starts(
    sample: Sample, options: EMOptions, objectives: Iterable[float], when: str
) -> None:
    """With ``verbose=2``, print each start's objective per row, in the data's units."""
    if options.workers.verbose > 1:
        for number, objective in enumerate(objectives, 1):
            height = objective + sample.scaling.log_jacobian
            print(f"start {number}: objective {height:.6f} {when}")
