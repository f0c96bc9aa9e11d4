"""Drive the EM loop: entire runs in compiled code, or a stack of runs a step at a time.

``run_em`` is the engine's entry point, which the search and the methods call. It decides how
runs are shared among the workers, and ``loop`` decides each run's next point.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data.sample import Sample
from .._typing import Array
from .loop import (
    BEST,
    FRESH_STATE,
    GRADIENT,
    MAPPED,
    RUN_STATE,
    SECANTS,
    STEPPED_STATE,
    TRIAL,
    advance,
    m_step_runs,
    path_length,
    update_runs,
)
from .model import Model, Step
from .pass_kernels import scratch_for
from .passes import block_size, e_step
from .workers import SERIAL, Workers, one_blas_thread

# Replaces the pass over the sample. It maps one run's parameters to their statistics.
EStep = Callable[[Array], Array]

DEFAULT_TOL = 1e-11
_FRESH, _STEPPED = np.array([FRESH_STATE], RUN_STATE), np.array([STEPPED_STATE], RUN_STATE)
# Rows times parameters that one compiled call may handle before it returns to Python,
# where Ctrl-C is noticed: about a tenth of a second.
_WORK_PER_CALL = 10**8
# Rows times parameters times runs in one step of a stack: enough that NumPy's cost per call
# does not count.
_WORK_PER_STACK = 3 * 10**7


class EMOptions(NamedTuple):
    """The effort that a fit may spend on EM, and the workers that it runs on."""

    n_init: int  # the number of starts that is asked for
    tol: float  # a run stops when its objective per row is estimated this near its limit
    max_iter: int  # the most steps of each run
    workers: Workers = SERIAL
    plain: bool = False  # no acceleration, and a stopping rule by directional derivatives
    moves: bool = True  # whether a search tries to improve on its best start by moves

    def at_most(self, tol: float, max_iter: int) -> "EMOptions":
        """Return options that spend no more effort than ``tol`` and ``max_iter`` allow.

        The copy has the larger of the two tolerances, and the smaller limit on the steps.
        """
        tol, max_iter = max(tol, self.tol), min(max_iter, self.max_iter)
        return EMOptions(self.n_init, tol, max_iter, self.workers, self.plain, self.moves)

    def without_moves(self) -> "EMOptions":
        """Return a copy under which a search tries no split-and-merge moves."""
        return self._replace(moves=False)

    def serial(self) -> "EMOptions":
        """Return a copy with one worker and no progress bar, for use inside a task."""
        return self._replace(workers=SERIAL)


@dataclass(frozen=True)
class Runs:
    """The states of several EM runs, which ``run_em`` advances in place.

    A state has a run's objective and count of steps, and a path has its best parameters and
    other working vectors. The module ``loop`` gives their layout.
    """

    states: Array  # (n_runs,), of dtype ``RUN_STATE``
    paths: Array  # (n_runs, path_length(size), size)

    @classmethod
    def start(cls, params: Array, stepped: bool = False) -> "Runs":
        """Return new runs that begin at ``params``, of shape (size,) or (n_runs, size).

        ``stepped`` says that the parameters came from an M-step. They then meet any
        constraints, which saves a pass.
        """
        params = params.reshape(-1, params.shape[-1])
        n_runs, size = params.shape
        paths = np.zeros((n_runs, path_length(size), size))
        paths[:, BEST] = paths[:, TRIAL] = params
        return cls((_STEPPED if stepped else _FRESH).repeat(n_runs), paths)

    @classmethod
    def stack(cls, parts: Sequence["Runs"]) -> "Runs":
        """Return a copy of the runs in all ``parts``, concatenated in order."""
        states = np.concatenate([part.states for part in parts], dtype=RUN_STATE)
        return cls(states, np.concatenate([part.paths for part in parts]))

    def restarted(self) -> "Runs":
        """Return new runs that begin where each of these stands, to go on with another sample.

        They keep no step count, objective or curvature, which belong to the earlier sample.
        """
        return Runs.start(self.params, stepped=True)

    def copy_curvature_from(self, others: "Runs") -> None:
        """Overwrite these runs' L-BFGS memory with that of ``others``, run by run.

        ``others`` should have run on a similar problem, such as a subsample.
        """
        self.paths[:, SECANTS:] = others.paths[:, SECANTS:]
        self.states["n_secants"] = others.states["n_secants"]

    @property
    def params(self) -> Array:
        """A view of each run's best parameters so far, shape (n_runs, size)."""
        return self.paths[:, BEST]

    @property
    def objectives(self) -> Array:
        """Each run's objective per row at its best parameters; -inf until it has one."""
        return self.states["objective"]

    def progress(self) -> Iterator[tuple[float, float, int]]:
        """Return an iterator of (objective, gap, n_iter), with one tuple for each run.

        The objective is per row, and the gap is its estimated distance to its limit.
        """
        states = self.states
        return zip(
            states["objective"].tolist(), states["gap"].tolist(), states["n_iter"].tolist()
        )

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, index: list[int] | slice | Array) -> "Runs":
        """Return the chosen runs: a view for a slice, a copy for indices. Takes no mask."""
        if isinstance(index, slice):
            return Runs(self.states[index], self.paths[index])
        return Runs(self.states.take(index), self.paths.take(index, axis=0))


def em_step(
    model: Model,
    sample: Sample,
    params: Array,
    workers: Workers = SERIAL,
    custom_e_step: EStep | None = None,
) -> Step:
    """Return the result of one plain EM step from each run of the stack ``params``.

    A run whose statistics are not finite gets the objective NaN, its parameters unchanged and
    a gradient of 0. ``custom_e_step``, if given, replaces the pass over ``sample``.
    """
    with np.errstate(all="ignore"):
        if custom_e_step is None:
            factors = model.factorize(params)
            statistics = e_step(model, sample, factors, workers)
        else:  # a compiled M-step reads no factors
            factors = params if model.has_compiled_loop else model.factorize(params)
            statistics = np.array([custom_e_step(run) for run in params])
        if np.isfinite(statistics).all():
            return model.m_step(statistics, params, factors, sample.total)
        step = Step(np.full(len(params), np.nan), params.copy(), np.zeros_like(params))
        valid = np.isfinite(statistics).all(axis=1)
        if valid.any():
            valid_step = model.m_step(
                statistics[valid], params[valid], factors[valid], sample.total
            )
            step.objective[valid], step.params[valid], step.gradient[valid] = valid_step
        return step


def compiled_m_step(model: Model, statistics: Array, params: Array, total: float) -> Step:
    """Return each run's objective, next parameters and gradient, by compiled code.

    ``statistics`` has shape (n_runs, n_moments + 1) and ``params`` (n_runs, size). ``total``
    is the rows' total weight.
    """
    step = Step(np.empty(len(params)), np.empty(params.shape), np.empty(params.shape))
    statistics, params = np.ascontiguousarray(statistics), np.ascontiguousarray(params)
    m_step_runs(model.compiled_loop(), statistics, params, total, *step)
    return step


def run_em(
    model: Model,
    sample: Sample,
    runs: Runs,
    options: EMOptions,
    custom_e_step: EStep | None = None,
) -> Runs:
    """Return ``runs``, each advanced in place until it converges or has ``max_iter`` steps.

    Steps that a run took earlier count toward ``options.max_iter``. ``custom_e_step``, if
    given, replaces the pass over ``sample``. On a small sample the workers share out the runs,
    and on a large one the rows of each pass.
    """
    workers = options.workers
    if custom_e_step is not None or not sample.is_one_block(block_size(model)):
        for index in range(len(runs)):  # the workers share each pass
            _run_stack(model, sample, runs[index : index + 1], options, custom_e_step)
        return runs

    if model.has_compiled_loop:
        if workers.count == 1 and not workers.verbose:
            _run_compiled(model, sample, runs, options)
            return runs
        parts = workers.split(len(runs))
    else:  # the stacks must not depend on the workers, lest rounding errors do
        size = max(1, _WORK_PER_STACK // _work_per_step(model, sample))
        parts = [slice(first, first + size) for first in range(0, len(runs), size)]
    tasks = [runs[part] for part in parts]
    results = workers.map(_run_task, (model, sample, options.serial()), tasks, "EM runs")
    for task, result in zip(tasks, results):
        if result is not task:  # threads work in place, and processes on copies
            task.states[:], task.paths[:] = result.states, result.paths
    return runs


def _work_per_step(model: Model, sample: Sample) -> int:
    """Return a step's cost as parameters times rows, with the M-step counted as 200 rows."""
    return model.size * (sample.n_rows + 200)


def _run_task(shared: tuple[Model, Sample, EMOptions], runs: Runs) -> Runs:
    """Return ``runs`` after one worker has run EM on them; a copy if they were read-only."""
    model, sample, options = shared
    # Arrays that have come over a network may be read-only.
    if not (runs.states.flags.behaved and runs.paths.flags.behaved):
        runs = Runs(runs.states.copy(), runs.paths.copy())
    if model.has_compiled_loop:
        _run_compiled(model, sample, runs, options)
    else:
        _run_stack(model, sample, runs, options)
    return runs


def _run_compiled(model: Model, sample: Sample, runs: Runs, options: EMOptions) -> None:
    """Run EM on ``runs`` in place, in compiled code, until every one has stopped.

    The kernel returns to Python at short intervals, so that Ctrl-C is noticed.
    """
    loop, work = model.compiled_loop(), _work_per_step(model, sample)
    buffers = np.empty(loop.n_factors), np.empty(loop.layout.n_moments + 1)
    while not advance(
        loop,
        sample.columns,
        sample.weights,
        sample.total,
        runs.states,
        runs.paths,
        options.tol,
        options.max_iter,
        options.plain,
        max(1, _WORK_PER_CALL // work),
        *buffers,
        scratch_for(loop.layout),
    ):
        pass


def _run_stack(
    model: Model,
    sample: Sample,
    runs: Runs,
    options: EMOptions,
    custom_e_step: EStep | None = None,
) -> None:
    """Advance ``runs`` in place from Python, a step at a time, until all have stopped."""
    states, paths, workers = runs.states, runs.paths, options.workers
    gaps, n_iter = states["gap"], states["n_iter"]
    with one_blas_thread():
        for _ in workers.progress(itertools.count(), "EM passes"):
            (active,) = ((gaps > options.tol) & (n_iter < options.max_iter)).nonzero()
            if not active.size:
                return
            step = em_step(model, sample, paths[active, TRIAL], workers, custom_e_step)
            paths[active, MAPPED], paths[active, GRADIENT] = step.params, step.gradient
            objectives = step.objective / sample.total
            update_runs(
                objectives, states, paths, active, model.n_components, options.plain
            )
