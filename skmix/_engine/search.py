"""The one search: race many starts, finish the best few, and list the distinct maxima."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .compiler import Array
from .runs import Effort, Runs, climb
from .sample import Sample
from .spurious import Verdict

# A heat: how near its limit a run must be to stop early, and how many steps it gets.
HEAT = (1e-6, 20)
# How well a maximum is found on the summary of a large sample.
ROUGH = (1e-7, 500)
_FINALISTS = 4
# With more rows times parameters than this, the worst starts leave the heat early.
_COSTLY = 10**6
# A maximum that trails by this much per row on a summary will not lead on all rows.
_HOPELESS = 0.05
# Converged runs whose objectives per row agree this well have found the same maximum.
_SAME = 1e-8


@dataclass
class Maximum:
    """Where one or more runs ended, in working coordinates."""

    point: Array
    objective: float
    n_iter: int
    converged: bool
    verdict: Verdict
    n_starts: int = 1
    details: dict[str, Any] = field(default_factory=dict)


Screen = Callable[[Maximum], bool]


def worthy(maximum: Maximum) -> bool:
    """Wants maxima that are worth choosing."""
    return maximum.verdict.rank == 0


def intact(maximum: Maximum) -> bool:
    """Wants every maximum, spurious or not, that has not collapsed."""
    return not maximum.verdict.collapsed


def best_of(maxima: Iterable[Maximum]) -> Maximum:
    """The highest maximum that is not spurious, or else the least bad one."""
    return min(maxima, key=lambda maximum: (maximum.verdict.rank, -maximum.objective))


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
            and merged[-1].verdict.rank == maximum.verdict.rank
        ):
            merged[-1].n_starts += maximum.n_starts
        else:
            merged.append(maximum)
    return merged


def finish(
    model: Any,
    sample: Sample,
    runs: Runs,
    effort: Effort,
    n_starts: Sequence[int] | None = None,
    statistics: Callable[[Array], Array] | None = None,
) -> list[Maximum]:
    """Take every run to its end and judge it. Runs from invalid starts are left out."""
    runs = climb(model, sample, runs, effort, statistics)
    maxima = []
    for index, (objective, gap, n_iter, *_) in enumerate(runs.states.tolist()):
        if objective > -np.inf:
            point = runs.points[index].copy()
            verdict = model.judge(sample, point)
            count = 1 if n_starts is None else n_starts[index]
            maxima.append(
                Maximum(point, objective, n_iter, gap <= effort.tol, verdict, count)
            )
    return maxima


def search(
    model: Any, sample: Sample, starts: Array, effort: Effort, wanted: Screen = worthy
) -> list[Maximum]:
    """The distinct maxima that the best of ``starts`` lead to, highest first.

    The search goes on past maxima that are not ``wanted`` until it has met some that are.
    """
    summary, counts = sample.summary, [1] * len(starts)
    if summary is sample:
        return _race(model, sample, starts, counts, effort, wanted, HEAT, _FINALISTS)
    rough = _race(
        model, summary, starts, counts, effort.at_most(*ROUGH), wanted, HEAT, _FINALISTS
    )
    return polish(model, sample, rough, effort, wanted)


def polish(
    model: Any,
    sample: Sample,
    rough: Sequence[Maximum],
    effort: Effort,
    wanted: Screen = worthy,
) -> list[Maximum]:
    """Carry the best of the maxima that were found on a summary over to all rows."""
    queue = distinct_maxima(filter(wanted, rough), 1e-6) or [best_of(rough)]
    maxima: list[Maximum] = []
    while queue and not any(map(wanted, maxima)):
        rivals = [m for m in queue[:3] if m.objective > queue[0].objective - _HOPELESS]
        queue, counts = queue[len(rivals) :], [maximum.n_starts for maximum in rivals]
        starts = np.array([maximum.point for maximum in rivals])
        if sample.n_features == 1:  # this summary is so exact that it can do the slow part
            runs = Runs.start(starts)
            starts = climb(model, sample.summary, runs, effort.at_most(0.0, 5000)).points
        maxima += _race(model, sample, starts, counts, effort, wanted, (0.0, 2), 1)
    return distinct_maxima(maxima, effort.tol)


def _race(
    model: Any,
    sample: Sample,
    starts: Array,
    counts: Sequence[int],
    effort: Effort,
    wanted: Screen,
    heat: tuple[float, int],
    n_finalists: int,
) -> list[Maximum]:
    runs, short = Runs.start(starts), effort.at_most(*heat)
    if len(starts) > 2 * _FINALISTS and starts.shape[1] * sample.n_rows > _COSTLY:
        runs = climb(model, sample, runs, short.at_most(0.0, heat[1] // 4))
        kept = np.argsort(-runs.objectives, kind="stable")[
            : max(2 * _FINALISTS, len(starts) // 4)
        ]
        runs, counts = runs[kept], [counts[index] for index in kept]
    if len(starts) > 1:
        runs = climb(model, sample, runs, short)
    # Runs that have come to rest at one height go on as one. But a run that has converged
    # does not follow one that has not, which may be on a plateau and about to leave.
    objectives, gaps = runs.objectives.tolist(), runs.states["gap"].tolist()
    queue: list[int] = []
    totals: dict[int, int] = {}
    for index in sorted(range(len(counts)), key=lambda index: -objectives[index]):
        if not (
            queue
            and gaps[index] <= 10 * short.tol
            and not gaps[index] <= effort.tol < gaps[queue[-1]]
            and objectives[queue[-1]] - objectives[index] <= 3 * heat[0]
        ):
            queue.append(index)
        totals[queue[-1]] = totals.get(queue[-1], 0) + counts[index]

    maxima: list[Maximum] = []
    for first in range(0, len(queue), n_finalists):
        batch = queue[first : first + n_finalists]
        maxima += finish(model, sample, runs[batch], effort, [totals[i] for i in batch])
        if sum(map(wanted, maxima)) >= n_finalists / 2:
            break
    if not maxima:
        raise ValueError(
            "No start gave a finite likelihood. Check any initial values, and look for "
            "rows that are many orders of magnitude from the rest."
        )
    return distinct_maxima(maxima, effort.tol)
