"""The maxima at which runs end: which are distinct, and which are worth choosing.

The search calls ``converge_runs`` and ``distinct_maxima`` as its last step. The methods call
them too, and choose among the resulting ``Maximum`` records with the filters here.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._data.sample import Sample
from .._engine.model import Degeneracy, Model, Status
from .._engine.runs import EMOptions, EStep, Runs, run_em
from .._typing import Array

# The ``tol`` and ``max_iter`` to which a maximum is found on the subsample of a large sample.
ROUGH = (1e-7, 500)
# Converged runs whose objectives per row agree this well have found the same maximum.
_SAME_OBJECTIVE_TOL = 1e-8
_PASSES_FOR_A_HEAD_START = 3  # what ``head_start`` may cost, in passes over all rows
_STEPS_BEFORE_CHECK = 250  # before a run is first checked for being spurious
NO_FINITE_START = (
    "No start gave a finite likelihood. Check any initial values, and look for rows that "
    "are many orders of magnitude from the rest."
)


@dataclass
class Maximum:
    """The point at which one or more runs ended, in standardised coordinates."""

    params: Array  # of shape (size,)
    objective: float  # per row
    n_iter: int
    converged: bool
    degeneracy: Degeneracy
    n_starts: int = 1  # how many starts led here
    details: dict[str, Any] = field(default_factory=dict)  # whatever a method adds
    log_likelihood: float | None = None  # of all rows, if that is known already


MaximumFilter = Callable[[Maximum], bool]  # True for a maximum that may be chosen


def is_ok(maximum: Maximum) -> bool:
    """Return whether a maximum is neither spurious nor collapsed, and so worth choosing."""
    return maximum.degeneracy.status == Status.OK


def is_regular(maximum: Maximum) -> bool:
    """Return whether no component of a maximum was found degenerate in any way.

    That excludes even a narrow component on rows that stand far apart from the rest.
    """
    return not maximum.degeneracy.reason


def not_collapsed(maximum: Maximum) -> bool:
    return maximum.degeneracy.status != Status.COLLAPSED


def best_of(maxima: Iterable[Maximum]) -> Maximum:
    """Return the highest of the sound maxima, else of the spurious, else of the collapsed."""
    return min(maxima, key=lambda maximum: (maximum.degeneracy.status, -maximum.objective))


def highest(maxima: Iterable[Maximum]) -> Maximum:
    """Return the highest maximum, spurious or not; a collapsed one only if all are."""
    return max(maxima, key=lambda maximum: (not_collapsed(maximum), maximum.objective))


def distinct_maxima(maxima: Iterable[Maximum], tol: float = 0.0) -> list[Maximum]:
    """Return the maxima by falling objective, with duplicates merged.

    Neighbours in that order are duplicates if they are both sound, both spurious or both
    collapsed, and have objectives within ten times EM's tolerance ``tol``, or within
    ``_SAME_OBJECTIVE_TOL``. The higher one is kept, and the other's ``n_starts`` is added to it
    in place.
    """
    merged: list[Maximum] = []
    for maximum in sorted(maxima, key=lambda maximum: -maximum.objective):
        if (
            merged
            and merged[-1].objective - maximum.objective
            <= max(_SAME_OBJECTIVE_TOL, 10 * tol)
            and merged[-1].degeneracy.status == maximum.degeneracy.status
        ):
            merged[-1].n_starts += maximum.n_starts
        else:
            merged.append(maximum)
    return merged


def roughly(sample: Sample, options: EMOptions) -> EMOptions:
    """Return looser options, for maxima among which one is yet to be chosen and refined.

    The steps are always capped. The tolerance is loosened only if the sample is larger than its
    subsample.
    """
    return options.at_most(0.0 if sample.subsample is sample else ROUGH[0], ROUGH[1])


def converge_runs(
    model: Model,
    sample: Sample,
    runs: Runs,
    options: EMOptions,
    n_starts: Sequence[int] | None = None,
    custom_e_step: EStep | None = None,
) -> list[Maximum]:
    """Return a ``Maximum`` for each run, in order, after running EM on ``runs`` in place.

    Runs from invalid starts are left out, and duplicates are not merged. ``n_starts`` says
    how many starts each run stands for, by default 1. ``custom_e_step``, if given, replaces the
    pass over ``sample``.

    A run can creep toward a collapse for ever. One that is still spurious after many steps is
    therefore left unconverged, unless entire runs are compiled, so that steps cost next to
    nothing, or ``options.plain`` asks for EM without acceleration.
    """
    active, n_steps = np.arange(len(runs)), _STEPS_BEFORE_CHECK
    if model.has_compiled_loop or options.plain:
        n_steps = options.max_iter
    while active.size:
        advanced = run_em(
            model, sample, runs[active], options.at_most(0.0, n_steps), custom_e_step
        )
        runs.states[active], runs.paths[active] = advanced.states, advanced.paths
        active = np.array(
            [
                index
                for index, (_, gap, n_iter) in zip(active, advanced.progress())
                if gap > options.tol
                and n_iter < options.max_iter
                and model.check_degeneracy(sample, runs.params[index]).status == Status.OK
            ],
            int,
        )
        n_steps *= 2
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
    """Return the distinct maxima, highest first, from running every start to convergence."""
    maxima = converge_runs(model, sample, Runs.start(starts), options)
    show_starts(sample, options, [maximum.objective for maximum in maxima], "at its end")
    return distinct_maxima(maxima, options.tol)


def head_start(model: Model, sample: Sample, runs: Runs, options: EMOptions) -> Runs:
    """Return ``runs``, with their L-BFGS memory filled in place by steps on the subsample.

    The runs' parameters do not move. Nothing is done unless the sample has at least twice the
    rows of its subsample.
    """
    subsample = sample.subsample
    n_steps = _PASSES_FOR_A_HEAD_START * (sample.n_rows_in_all // subsample.n_rows - 1)
    if subsample is not sample and n_steps > 0:
        trial = Runs.start(runs.params, stepped=True)
        runs.copy_curvature_from(
            run_em(model, subsample, trial, options.at_most(0.0, n_steps))
        )
    return runs


def show_starts(
    sample: Sample, options: EMOptions, objectives: Iterable[float], when: str
) -> None:
    """With ``verbose=2``, print each start's objective per row, in the data's units.

    ``objectives`` are per row in standardised coordinates, and ``when`` ends each line.
    """
    if options.workers.verbose > 1:
        for number, objective in enumerate(objectives, 1):
            in_data_units = objective + sample.scaling.log_jacobian
            print(f"start {number}: objective {in_data_units:.6f} {when}")
