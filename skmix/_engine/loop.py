"""The one EM loop, written as an update that is handed the result of one pass.

``runs.run_em`` drives the kernels here. A run's state is one record, of dtype ``RUN_STATE``,
and a few vectors as long as its parameters, called its *path*. So a run can pause, travel to
a worker and go on, and the pass itself may be compiled into the loop (``advance``) or come
from NumPy, threads, a cluster or an integral (``update_runs``, called from Python).

Plain EM steps are accelerated by L-BFGS, with the EM step as its first guess of Newton's. A
*jump* is a move along the L-BFGS direction. One EM step brings the jump back within any
constraints, and the result is kept only if the objective has not fallen. Otherwise the jump
is shortened, and in the end the plain step is taken. On the flat likelihood of a mixture with
a spare component this takes tens of times fewer passes than SQUAREM.

A family's ``compiled_loop`` is a named tuple, here called ``model``. It has the fields
``layout``, which is its ``compiled_pass``, and ``n_factors``, and the methods ``factorize``
and ``m_step`` that are declared below.
"""

import math
from typing import Any

import numpy as np

from .._compiled.arrays import copy_into, view
from .._compiled.compiler import helper, kernel, method
from .._typing import Array
from .pass_kernels import pass_over

# A component with fewer rows than this keeps its place and shape, and this much weight.
EMPTY = 1e-10

_MAX_SECANTS = 12  # the most moves that L-BFGS remembers
RUN_STATE = np.dtype(
    [
        ("objective", float),  # per row, at the best point
        ("gap", float),  # estimated distance from the objective to its limit
        ("n_iter", np.int64),  # passes so far, not counting the one at a fresh start
        ("phase", np.int64),  # how the trial point was reached; see below
        ("n_secants", np.int64),  # moves recorded since L-BFGS was last reset
        ("leap", float),  # length of the jump being tried, as a multiple of the direction
        ("shortest", float),  # at or below this length, the plain step is taken instead
        ("shortened", np.int64),  # 1 if a jump from the best point has failed, else 0
        ("terms", float, 2 * _MAX_SECANTS),  # scratch space for the two-loop recursion
    ]
)
# Indices of the vectors in a run's path:
#   BEST, TRIAL                   the best point so far, and the next point to evaluate
#   MAPPED, GRADIENT              the M-step's result and the gradient, at the trial point
#   _BEST_MAPPED, _BEST_GRADIENT  the M-step's result and the gradient, at the best point
#   _DIRECTION                    the direction of the jump from the best point
#   SECANTS and onward            a ring buffer with three vectors for each recent move: the
#                                 change in the point, and the fall in the gradient and in
#                                 the EM step
BEST, TRIAL, MAPPED, GRADIENT, _BEST_MAPPED, _BEST_GRADIENT, _DIRECTION, SECANTS = range(8)
# The phases. The trial point is a start, a plain EM step, a jump, or the EM step after a jump.
# A start or a jump may break constraints, so neither can become the best point.
_START, _STEP, _JUMP, _AFTER_JUMP = range(4)
# The first state of a run from any parameters, and from parameters that an M-step gave.
FRESH_STATE = (-np.inf, np.inf, -1, _START, 0, 0.0, 0.0, 0, 0.0)
STEPPED_STATE = (-np.inf, np.inf, 0, _STEP, 0, 0.0, 0.0, 0, 0.0)

# Acceleration begins once a step gains less than this per row. Until then EM is still
# choosing its maximum, and is left to do so.
_ACCELERATE_BELOW_GAIN = 1e-3


def path_length(size: int) -> int:
    """Return how many working vectors EM keeps for a run with ``size`` parameters.

    There are ``SECANTS`` vectors for points, gradients and the direction of search, and three
    more for each move that L-BFGS remembers. That is from 3 to ``_MAX_SECANTS`` moves, and
    fewer for large models to save memory.
    """
    return SECANTS + 3 * min(_MAX_SECANTS, max(3, 50_000 // size))


@method
def factorize(model: Any, params: Array, factors: Array) -> None:
    """Write to ``factors`` what an E-step needs of one run's ``params``.

    ``model`` holds a family's compiled steps of EM, which implement this. ``factors`` has shape
    (n_factors,).
    """
    raise NotImplementedError


@method
def m_step(
    model: Any,
    statistics: Array,
    params: Array,
    total: float,
    mapped: Array,
    gradient: Array,
) -> float:
    """Return one run's objective at ``params``, summed over the rows, and write its M-step.

    ``model`` holds a family's compiled steps of EM, which implement this. ``statistics`` come
    from the pass at ``params``, and ``total`` is the rows' total weight. The next parameters go
    to ``mapped``, and the gradient of the objective per row to ``gradient``. Both are laid out
    like ``params``.
    """
    raise NotImplementedError


@helper
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@helper
def _find_direction(path: Array, n_secants: int, terms: Array) -> float:
    """Return the objective's slope along the L-BFGS direction from the best point.

    ``path`` holds one run's working vectors, such as its best point so far and its recent
    moves, called secants. The direction is written to ``path[_DIRECTION]``, and with no secants
    it is the EM step. ``path[GRADIENT]`` must hold the gradient at the best point if there are
    secants, and is then overwritten. ``terms`` is scratch space, and ``n_secants`` counts the
    moves recorded so far.

    This is the two-loop recursion of L-BFGS. The first guess of the inverse Hessian is never
    formed: it turns a gradient into the EM step, so it turns a change in the gradient into
    the change in the EM step.
    """
    memory = (path.shape[0] - SECANTS) // 3
    used = min(n_secants, memory)
    coefficients, curvatures = view(terms, 0, (used,)), view(terms, used, (used,))
    for i in range(path.shape[1]):
        path[_DIRECTION, i] = path[_BEST_MAPPED, i] - path[BEST, i]
    for age in range(used):  # path[GRADIENT] has been saved, and may be overwritten
        move = SECANTS + 3 * ((n_secants - 1 - age) % memory)
        curvatures[age] = _dot(path[move], path[move + 1])
        coefficients[age] = _dot(path[move], path[GRADIENT]) / curvatures[age]
        for i in range(path.shape[1]):
            path[GRADIENT, i] -= coefficients[age] * path[move + 1, i]
            path[_DIRECTION, i] -= coefficients[age] * path[move + 2, i]
    for age in range(used - 1, -1, -1):
        move = SECANTS + 3 * ((n_secants - 1 - age) % memory)
        coefficient = (
            coefficients[age] - _dot(path[move + 1], path[_DIRECTION]) / curvatures[age]
        )
        for i in range(path.shape[1]):
            path[_DIRECTION, i] += coefficient * path[move, i]
    return _dot(path[_DIRECTION], path[_BEST_GRADIENT])


@helper
def _accept(run: Any, path: Array, gain: float) -> None:
    """Make the parameters just evaluated the run's best, and plan its next L-BFGS move.

    ``run`` is the run's state and ``path`` its working vectors. Both are changed in place.
    ``gain`` is the rise in the objective per row over the previous best point. The move is
    recorded as a secant if acceleration has begun and the objective is concave along the move.
    Then the direction in ``path`` is updated, and so are the next move's length ``run.leap``,
    its least length ``run.shortest``, and the estimated gain left, ``run.gap``. The caller sets
    the next point to evaluate.
    """
    slope_before, slope_after, em_slope = 0.0, 0.0, 0.0
    for i in range(path.shape[1]):
        slope_before += (path[TRIAL, i] - path[BEST, i]) * path[_BEST_GRADIENT, i]
        slope_after += (path[TRIAL, i] - path[BEST, i]) * path[GRADIENT, i]
        em_slope += (path[MAPPED, i] - path[TRIAL, i]) * path[GRADIENT, i]
    accelerating = gain < _ACCELERATE_BELOW_GAIN or run.n_secants > 0
    concave = accelerating and slope_after < slope_before
    move = SECANTS + 3 * (run.n_secants % ((path.shape[0] - SECANTS) // 3))
    for i in range(path.shape[1]):
        if concave:
            path[move, i] = path[TRIAL, i] - path[BEST, i]
            path[move + 1, i] = path[_BEST_GRADIENT, i] - path[GRADIENT, i]
            path[move + 2, i] = path[_BEST_MAPPED, i] - path[MAPPED, i] + path[move, i]
        path[BEST, i], path[_BEST_MAPPED, i] = path[TRIAL, i], path[MAPPED, i]
        path[_BEST_GRADIENT, i] = path[GRADIENT, i]
    run.n_secants += concave
    jump_slope = _find_direction(path, run.n_secants, run.terms)
    if not 0 < jump_slope < np.inf:
        run.n_secants = 0
        jump_slope = _find_direction(path, run.n_secants, run.terms)

    if accelerating and slope_after > 0.9 * slope_before and not run.shortened:
        run.leap = 4 * max(run.leap, 1.0)  # the slope has hardly fallen, so go farther
    elif run.n_secants:
        run.leap = min(1.0, 4 * run.leap) if run.phase == _AFTER_JUMP else 1.0
    else:
        run.leap = 0.0
    run.shortest, run.shortened = max(em_slope / jump_slope / 2, 1e-12), 0
    # Unless the quadratic model is well established, a small step says little about the gain
    # that is left.
    safety_factor = 1.0 if run.n_secants > 2 and concave and run.leap == 1 else 100.0
    expected_gain = max(jump_slope, em_slope, gain if gain < np.inf else 0.0)
    run.gap = safety_factor * expected_gain if gain > 0 else 0.0


@helper
def _update(objective: float, run: Any, path: Array, n_weights: int, plain: bool) -> None:
    """Update one run in place from its latest E-step, and set the next point to evaluate.

    ``run`` is the run's state and ``path`` its working vectors. A jump is an L-BFGS move.
    ``objective`` is per row, at ``path[TRIAL]``, and the M-step from there must already be in
    ``path[MAPPED]`` and ``path[GRADIENT]``. A start or a jump is followed by its EM step. Any
    other point becomes the best if the objective has not fallen. A failed jump is cut to a
    quarter of its length, and a failed plain step ends the run.

    With ``plain`` there are no jumps, and the gap, which is compared with the tolerance, is the
    largest directional derivative of the log-likelihood per row, which is rule (2.11) of Seidel
    and Sevcikova. That is computed from the mixing weights, which are the first ``n_weights``
    parameters.
    """
    valid, gain = math.isfinite(objective), objective - run.objective
    run.n_iter += 1
    if valid and (plain or run.phase in (_START, _JUMP)):
        if plain and run.phase == _STEP:
            run.objective, run.gap = objective, 0.0 if run.n_iter >= 3 else np.inf
            for j in range(n_weights):
                run.gap = max(run.gap, path[MAPPED, j] / path[TRIAL, j] - 1)
            copy_into(path[TRIAL], path[BEST])
        run.phase = _AFTER_JUMP if run.phase == _JUMP else _STEP
        copy_into(path[MAPPED], path[TRIAL])
        return
    if valid and gain >= 0:
        run.objective = objective
        _accept(run, path, gain)
    elif run.phase >= _JUMP:
        run.leap, run.shortened = run.leap / 4, 1
    else:
        run.gap = 0.0  # a plain step can fall only by rounding error: this is the limit
        return
    run.phase = _JUMP if run.leap > run.shortest else _STEP
    for i in range(path.shape[1]):
        jump = path[BEST, i] + run.leap * path[_DIRECTION, i]
        path[TRIAL, i] = jump if run.phase == _JUMP else path[_BEST_MAPPED, i]


@kernel
def update_runs(
    objectives: Array,
    states: Array,
    paths: Array,
    active: Array,
    n_weights: int,
    plain: bool,
) -> None:
    """Choose each active run's next parameters in place, after one pass and M-step.

    Parameters
    ----------
    objectives : array of shape (n_active,)
        The objective per row at the parameters just evaluated; not finite if they are invalid.
    states : array of shape (n_runs,) and dtype ``RUN_STATE``
    paths : array of shape (n_runs, path_length(size), size)
        Each run's working vectors. ``MAPPED`` and ``GRADIENT`` must hold its M-step.
    active : array of shape (n_active,)
        The indices of the runs to update.
    n_weights : int
        How many mixing weights the parameters begin with.
    plain : bool
        Whether to take plain EM steps, with no acceleration.
    """
    for i in range(active.size):
        _update(objectives[i], states[active[i]], paths[active[i]], n_weights, plain)


@kernel
def factorize_runs(model: Any, params: Array, factors: Array) -> None:
    """Write to ``factors`` what an E-step needs of each run's ``params``.

    ``model`` holds a family's compiled steps of EM. ``params`` has shape (n_runs, size), and
    the output ``factors`` (n_runs, n_factors).
    """
    for i in range(params.shape[0]):
        factorize(model, params[i], factors[i])


@kernel
def m_step_runs(
    model: Any,
    statistics: Array,
    params: Array,
    total: float,
    objectives: Array,
    mapped: Array,
    gradients: Array,
) -> None:
    """Write each run's objective, next parameters and gradient, given its ``statistics``.

    ``model`` holds a family's compiled steps of EM. Reads ``statistics``, of shape
    (n_runs, n_moments + 1), and ``params``, of shape (n_runs, size). Writes the objectives
    summed over the rows to ``objectives``, of shape (n_runs,), and the next parameters and the
    gradients to ``mapped`` and ``gradients``, which are shaped like ``params``.
    """
    for i in range(objectives.size):
        objectives[i] = m_step(
            model, statistics[i], params[i], total, mapped[i], gradients[i]
        )


@kernel
def advance(
    model: Any,
    columns: Array,
    weights: Array,
    total: float,
    states: Array,
    paths: Array,
    tol: float,
    max_iter: int,
    plain: bool,
    budget: int,
    factors: Array,
    statistics: Array,
    scratch: Array,
) -> bool:
    """Run EM in place, and return True if every run stopped within ``budget`` passes in all.

    A run stops when the estimated gain left in its objective per row is at most ``tol``, or
    after ``max_iter`` steps. After False, a further call goes on where this one left off.

    Parameters
    ----------
    model : named tuple
        A family's compiled steps of EM.
    columns : array of shape (n_features, n_padded)
        The sample's standardised rows, transposed, and then any marks of censoring.
    weights : array of shape (n_padded,)
        The rows' weights, which add up to ``total``.
    states : array of shape (n_runs,) and dtype ``RUN_STATE``
        Each run's objective, count of steps and so on. Changed in place.
    paths : array of shape (n_runs, path_length(size), size)
        Each run's best parameters and other working vectors. Changed in place.
    factors, statistics, scratch : arrays
        Scratch space: of lengths n_factors and n_moments + 1, and from ``scratch_for``.
    """
    layout, stop = model.layout, weights.size
    no_labels, no_output = view(scratch, 0, (0,)), view(scratch, 0, (0, 0))
    for index in range(states.size):
        run, path = states[index], paths[index]
        while run.gap > tol and run.n_iter < max_iter:
            if budget == 0:
                return False
            budget -= 1
            factorize(model, path[TRIAL], factors)
            pass_over(
                layout,
                factors,
                columns,
                weights,
                0,
                stop,
                no_labels,
                scratch,
                statistics,
                no_output,
            )
            objective = statistics[-1]
            if math.isfinite(objective):
                objective = m_step(
                    model, statistics, path[TRIAL], total, path[MAPPED], path[GRADIENT]
                )
            _update(objective / total, run, path, layout.n_parts, plain)
    return True
