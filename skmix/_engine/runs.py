"""Drive the EM loop: many runs on a small sample, or one pass at a time on a large one."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .compiler import Array
from .loop import BEST, FRESH, MAPPED, RUN, SLOPE, TRIAL, advance, n_points, update
from .parallel import SERIAL, Workers
from .sample import Sample

_FRESH = np.array([FRESH], RUN)
# Rows times parameters that one compiled call may handle before it returns to Python,
# where Ctrl-C is noticed: about a tenth of a second.
_WORK_PER_CALL = 10**8


class Effort(NamedTuple):
    """How hard to try, and where."""

    n_init: int
    tol: float
    max_iter: int
    workers: Workers = SERIAL
    plain: bool = False  # no acceleration, and the stopping rule that goes with that

    def at_most(self, tol: float, max_iter: int) -> "Effort":
        """The same effort, but giving up no later than this."""
        tol, max_iter = max(tol, self.tol), min(max_iter, self.max_iter)
        return Effort(self.n_init, tol, max_iter, self.workers, self.plain)

    def alone(self) -> "Effort":
        """The same effort for use inside a task."""
        return self._replace(workers=SERIAL)


@dataclass(frozen=True)
class Runs:
    """The states of several EM runs."""

    states: Array
    paths: Array

    @classmethod
    def start(cls, points: Array) -> "Runs":
        """Runs that will begin at the lines of ``points``."""
        n_runs, size = points.shape
        paths = np.zeros((n_runs, n_points(size), size))
        paths[:, BEST] = paths[:, TRIAL] = points
        return cls(_FRESH.repeat(n_runs), paths)

    @property
    def points(self) -> Array:
        return self.paths[:, BEST]

    @property
    def objectives(self) -> Array:
        return self.states["objective"]

    def __getitem__(self, index: list[int] | Array) -> "Runs":
        return Runs(self.states[index], self.paths[index])


def climb(
    model: Any,
    sample: Sample,
    runs: Runs,
    effort: Effort,
    statistics: Callable[[Array], Array] | None = None,
) -> Runs:
    """Take each run on until it converges or has used ``max_iter`` steps.

    ``statistics`` replaces the pass over the sample. ``runs`` are changed in place.
    """
    workers, size = effort.workers, runs.paths.shape[2]
    small = sample.summary is sample or sample.n_rows <= sample.block_size(size)
    if statistics is None and small:
        if workers.count == 1 and not workers.verbose:
            return _climb_compiled((model, sample, effort), runs)
        parts = workers.split(len(runs.states))
        tasks = [Runs(runs.states[part], runs.paths[part]) for part in parts]
        results = workers.map(_climb_compiled, (model, sample, effort), tasks, "EM runs")
        for task, result in zip(tasks, results):
            if result is not task:  # threads work in place, and processes on copies
                task.states[:], task.paths[:] = result.states, result.paths
        return runs

    statistics = statistics or partial(sample.statistics, model, workers=workers)
    for index, state in enumerate(runs.states):
        for _ in workers.progress(itertools.count(), "EM passes"):
            if state["gap"] <= effort.tol or state["n_iter"] >= effort.max_iter:
                break
            trial, mapped, slope = (runs.paths[index, i] for i in (TRIAL, MAPPED, SLOPE))
            objective = model.m_step(statistics(trial), trial, mapped, slope) / sample.total
            k = model.layout.n_components
            update(objective, runs.states, runs.paths, index, k, effort.plain)
    return runs


def _climb_compiled(shared: tuple[Any, Sample, Effort], runs: Runs) -> Runs:
    model, sample, effort = shared
    if not (runs.states.flags.behaved and runs.paths.flags.behaved):
        runs = Runs(runs.states.copy(), runs.paths.copy())  # off a network, and read-only
    size = runs.paths.shape[2]
    budget = max(1, _WORK_PER_CALL // (size * (sample.n_rows + size + 200)))
    while not advance(
        model,
        sample.columns,
        sample.weights,
        sample.total,
        runs.states,
        runs.paths,
        effort.tol,
        effort.max_iter,
        effort.plain,
        budget,
    ):
        pass
    return runs
