"""The one EM loop, written as a step that is handed the statistics of one pass.

A run's whole state is one record and a few vectors of parameters. So a run can pause, travel
to a worker and go on, and the pass itself may be compiled into the loop (``advance``) or
come from NumPy, threads, a cluster or an integral (``update_runs``, called from Python).

Plain steps are accelerated by L-BFGS, with the EM step as its first guess of Newton's.
The direction gives a jump, one EM step brings the jump back within any constraints, and
the result is kept only if the objective has not fallen. Otherwise the jump is shortened,
and in the end the plain step is taken. On the flat likelihood of a mixture with a spare
component this takes tens of times fewer passes than SQUAREM.

A family's ``compiled_loop`` is a named tuple, here called ``model``. It has the fields
``layout``, which is its ``compiled_pass``, and ``n_factors``, and the two methods that are
declared below.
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

_MAX_SECANTS = 12
RUN_STATE = np.dtype(
    [
        ("objective", float),  # per observation, at the best point
        ("gap", float),  # estimated distance from the objective to its limit
        ("n_iter", np.int64),
        ("phase", np.int64),
        ("n_secants", np.int64),
        ("leap", float),  # length of the jump on trial, along the direction
        ("shortest", float),  # a shorter jump promises less than the plain step
        ("shortened", np.int64),
        ("terms", float, 2 * _MAX_SECANTS),  # room for the two-loop recursion
    ]
)
# The vectors in a run's path: the best point so far and the next to evaluate; the M-step and
# the gradient at the trial point, and the same at the best; the direction of the jump. Then,
# for each of the last few moves, the change in the point, the gradient and the EM step.
BEST, TRIAL, MAPPED, GRADIENT, _BEST_MAPPED, _BEST_GRADIENT, _DIRECTION, SECANTS = range(8)
# What the trial point is. A start or a jump may break constraints, so neither can be best.
_START, _STEP, _JUMP, _AFTER_JUMP = range(4)
FRESH_STATE = (-np.inf, np.inf, -1, _START, 0, 0.0, 0.0, 0, 0.0)
STEPPED_STATE = (-np.inf, np.inf, 0, _STEP, 0, 0.0, 0.0, 0, 0.0)

# While steps gain more than this, EM is still choosing its maximum and is left to do so.
_ACCELERATE_BELOW_GAIN = 1e-3


def path_length(size: int) -> int:
    """How many vectors the path of a run has. Large ones remember fewer moves."""
    return SECANTS + 3 * min(_MAX_SECANTS, max(3, 50_000 // size))


@method
def factorize(model: Any, params: Array, factors: Array) -> None:
    """Write what ``Model.factorize`` gives for one run."""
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
    """Write the next parameters and the gradient of one run; return its objective."""
    raise NotImplementedError


@helper
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@helper
def _find_direction(path: Array, n_secants: int, terms: Array) -> float:
    """Write the quasi-Newton step from the best point; return its slope.

    This is the two-loop recursion. The first guess of the inverse Hessian is never
    formed: it turns a gradient into the EM step, so it turns their changes into each other.
    """
    memory = (path.shape[0] - SECANTS) // 3
    used = min(n_secants, memory)
    coefficients, curvatures = view(terms, 0, (used,)), view(terms, used, (used,))
    for i in range(path.shape[1]):
        path[_DIRECTION, i] = path[_BEST_MAPPED, i] - path[BEST, i]
    for age in range(used):  # the trial point's gradient is free to be worn down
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
    """Make the trial point the best, learn from the move, and plan the next jump."""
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
        run.leap = 4 * max(run.leap, 1.0)  # still rising as steeply: a plateau's edge
    elif run.n_secants:
        run.leap = min(1.0, 4 * run.leap) if run.phase == _AFTER_JUMP else 1.0
    else:
        run.leap = 0.0
    run.shortest, run.shortened = max(em_slope / jump_slope / 2, 1e-12), 0
    # Away from a well-known bowl, a small step says little about the distance left.
    safety_factor = 1.0 if run.n_secants > 2 and concave and run.leap == 1 else 100.0
    expected_gain = max(jump_slope, em_slope, gain if gain < np.inf else 0.0)
    run.gap = safety_factor * expected_gain if gain > 0 else 0.0


@helper
def _update(objective: float, run: Any, path: Array, n_weights: int, plain: bool) -> None:
    """Take in a run's objective and M-step at its trial point; set its next one.

    With ``plain`` there are no jumps, and the gap is the largest directional derivative
    of the log-likelihood per observation, which is rule (2.11) of Seidel and Sevcikova.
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
    """Take in one step of each ``active`` run, whose M-step is in its path already."""
    for i in range(active.size):
        _update(objectives[i], states[active[i]], paths[active[i]], n_weights, plain)


@kernel
def factorize_runs(model: Any, params: Array, factors: Array) -> None:
    """The compiled factors for each run of a stack."""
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
    """The compiled M-step for each run of a stack."""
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
    """Step each run until it stops; return False if ``budget`` passes were too few."""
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
