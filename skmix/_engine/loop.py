"""The one EM loop, written as a step that is handed the statistics of one pass.

A run's whole state is one record and a few points, a point being all the parameters in a
flat array that starts with the mixing weights. So a run can pause, travel to a worker
and go on, and the pass itself may be compiled into the loop (``advance``) or come from
threads, a cluster or an integral (``update`` called from Python).

Plain steps are accelerated by L-BFGS, with the EM step as its first guess of Newton's.
The direction gives a jump, one EM step brings the jump back within any constraints, and
the result is kept only if the objective has not fallen. Otherwise the jump is shortened,
and in the end the plain step is taken. On the flat likelihood of a mixture with a spare
component this takes tens of times fewer passes than SQUAREM.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiler import Array, copy_into, helper, kernel, view

RUN = np.dtype(
    [
        ("objective", float),  # per observation, at the best point
        ("gap", float),  # estimated distance from the objective to its limit
        ("n_iter", np.int64),
        ("phase", np.int64),
        ("n_secants", np.int64),
        ("leap", float),  # length of the jump on trial, along the direction
        ("shortest", float),  # a shorter jump promises less than the plain step
        ("shortened", np.int64),
    ]
)
# A run's points: the best so far and the next to evaluate; the M-step and the gradient at
# the trial point, and the same at the best; the direction of the jump. Then, for each of
# the last few moves, the change in the point, in the gradient and in the EM step.
BEST, TRIAL, MAPPED, SLOPE, _BEST_MAPPED, _BEST_SLOPE, _DIRECTION, _SECANTS = range(8)
# What the trial point is. A start or a jump may break constraints, so neither can be best.
_START, _STEP, _JUMP, _LANDING = range(4)
FRESH = (-np.inf, np.inf, -1, _START, 0, 0.0, 0.0, 0)

# While steps gain more than this, EM is still choosing its maximum and is left to do so.
_SETTLED = 1e-3


def n_points(size: int) -> int:
    """How many points of this size a run holds. Large ones remember fewer moves."""
    return _SECANTS + 3 * min(12, max(3, 50_000 // size))


@intrinsic
def _own_kernel(typing: Any, owner: Any, *rest: Any) -> Any:
    """``owner.kernel()(owner, *rest)``: a layout's E-step, or a model's M-step.

    The kernel is chosen by type at compile time. Passing it as an argument would defeat
    numba's cache, and calling it through an overload would optimise it twice more.
    """
    function = types.Dispatcher(owner.instance_class.kernel())
    inner = function.get_call_type(typing, (owner, *rest), {})

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        arguments = [values[0], *cgutils.unpack_tuple(builder, values[1])]
        return context.get_function(function, inner)(builder, arguments)

    return inner.return_type(owner, types.StarArgTuple.from_types(inner.args[1:])), lower


@helper
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@helper
def _find_direction(own: Array, n_secants: int) -> float:
    """Write the quasi-Newton step from the best point; return its slope.

    This is the two-loop recursion. The first guess of the inverse Hessian is never
    formed: it turns a gradient into the EM step, so it turns their changes into each other.
    """
    memory = (own.shape[0] - _SECANTS) // 3
    used = min(n_secants, memory)
    shares = np.empty(2 * used)
    for i in range(own.shape[1]):
        own[_DIRECTION, i] = own[_BEST_MAPPED, i] - own[BEST, i]
    for age in range(used):  # the trial point's gradient is free to be worn down
        move = _SECANTS + 3 * ((n_secants - 1 - age) % memory)
        shares[used + age] = _dot(own[move], own[move + 1])
        shares[age] = _dot(own[move], own[SLOPE]) / shares[used + age]
        for i in range(own.shape[1]):
            own[SLOPE, i] -= shares[age] * own[move + 1, i]
            own[_DIRECTION, i] -= shares[age] * own[move + 2, i]
    for age in range(used - 1, -1, -1):
        move = _SECANTS + 3 * ((n_secants - 1 - age) % memory)
        share = shares[age] - _dot(own[move + 1], own[_DIRECTION]) / shares[used + age]
        for i in range(own.shape[1]):
            own[_DIRECTION, i] += share * own[move, i]
    return _dot(own[_DIRECTION], own[_BEST_SLOPE])


@helper
def _accept(run: Any, own: Array, gain: float) -> None:
    """Make the trial point the best, learn from the move, and plan the next jump."""
    before, after, plain_promise = 0.0, 0.0, 0.0
    for i in range(own.shape[1]):
        before += (own[TRIAL, i] - own[BEST, i]) * own[_BEST_SLOPE, i]
        after += (own[TRIAL, i] - own[BEST, i]) * own[SLOPE, i]
        plain_promise += (own[MAPPED, i] - own[TRIAL, i]) * own[SLOPE, i]
    settled = gain < _SETTLED or run.n_secants > 0
    concave = settled and after < before
    move = _SECANTS + 3 * (run.n_secants % ((own.shape[0] - _SECANTS) // 3))
    for i in range(own.shape[1]):
        if concave:
            own[move, i] = own[TRIAL, i] - own[BEST, i]
            own[move + 1, i] = own[_BEST_SLOPE, i] - own[SLOPE, i]
            own[move + 2, i] = own[_BEST_MAPPED, i] - own[MAPPED, i] + own[move, i]
        own[BEST, i], own[_BEST_MAPPED, i] = own[TRIAL, i], own[MAPPED, i]
        own[_BEST_SLOPE, i] = own[SLOPE, i]
    run.n_secants += concave
    promise = _find_direction(own, run.n_secants)
    if not 0 < promise < np.inf:
        run.n_secants = 0
        promise = _find_direction(own, run.n_secants)

    if settled and after > 0.9 * before and not run.shortened:
        run.leap = 4 * max(run.leap, 1.0)  # still rising as steeply: a plateau's edge
    elif run.n_secants:
        run.leap = min(1.0, 4 * run.leap) if run.phase == _LANDING else 1.0
    else:
        run.leap = 0.0
    run.shortest, run.shortened = max(plain_promise / promise / 2, 1e-12), 0
    # Away from a well-known bowl, a small step says little about the distance left.
    caution = 1.0 if run.n_secants > 2 and concave and run.leap == 1 else 100.0
    run.gap = caution * max(promise, plain_promise, gain) if gain > 0 else 0.0


@kernel
def update(
    objective: float, states: Array, points: Array, index: int, n_weights: int, plain: bool
) -> None:
    """Take in run ``index``'s objective and M-step at its trial point; set its next one.

    With ``plain`` there are no jumps, and the gap is the largest directional derivative
    of the log-likelihood per observation, which is rule (2.11) of Seidel and Sevcikova.
    """
    run, (_, lines, size) = states[index], points.shape
    own = view(points, index * lines * size, (lines, size))
    valid, gain = math.isfinite(objective), objective - run.objective
    run.n_iter += 1
    if valid and (plain or run.phase in (_START, _JUMP)):
        if plain and run.phase == _STEP:
            run.objective, run.gap = objective, 0.0 if run.n_iter >= 3 else np.inf
            for j in range(n_weights):
                run.gap = max(run.gap, own[MAPPED, j] / own[TRIAL, j] - 1)
            copy_into(own[TRIAL], own[BEST])
        run.phase = _LANDING if run.phase == _JUMP else _STEP
        copy_into(own[MAPPED], own[TRIAL])
        return
    if valid and gain >= 0:
        run.objective = objective
        _accept(run, own, gain)
    elif run.phase >= _JUMP:
        run.leap, run.shortened = run.leap / 4, 1
    else:
        run.gap = 0.0  # a plain step can fall only by rounding error: this is the limit
        return
    run.phase = _JUMP if run.leap > run.shortest else _STEP
    for i in range(size):
        jump = own[BEST, i] + run.leap * own[_DIRECTION, i]
        own[TRIAL, i] = jump if run.phase == _JUMP else own[_BEST_MAPPED, i]


@kernel
def advance(
    model: Any,
    columns: Array,
    weights: Array,
    total: float,
    states: Array,
    points: Array,
    tol: float,
    max_iter: int,
    plain: bool,
    budget: int,
) -> bool:
    """Step each run until it stops; return False if ``budget`` passes were too few."""
    columns, weights = view(columns, 0, columns.shape), view(weights, 0, weights.shape)
    points, no_output = view(points, 0, points.shape), view(points, 0, (0, 0))
    first = weights.size * 0  # a literal 0 would compile the pass a second time
    for index in range(states.size):
        while states[index].gap > tol and states[index].n_iter < max_iter:
            if budget == 0:
                return False
            budget -= 1
            trial = points[index, TRIAL]
            sums = _own_kernel(
                model.layout, columns, weights, first, weights.size, trial, no_output
            )
            mapped, slope = points[index, MAPPED], points[index, SLOPE]
            objective = _own_kernel(model, sums, trial, mapped, slope) / total
            update(objective, states, points, index, model.layout.n_components, plain)
    return True
