"""The one EM loop, written as a step that is handed the statistics of one pass.

A run's whole state is one record and a few points, a point being all the parameters in a
flat array that starts with the mixing weights. So a run can pause, travel to a worker
and go on, and the pass itself may be compiled into the loop (``advance``) or come from
threads, a cluster or an integral (``update`` called from Python).

Plain steps are accelerated by SQUAREM: two steps give a direction to jump in, one more
step brings the jump back within any constraints, and the result is kept only if the
objective has not fallen.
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
        ("leap", float),  # length of the jump on trial
        ("reach", float),  # longest jump allowed
        ("slowness", float),  # recent estimates of 1 / (1 - rate of convergence)
        ("cycle_gain", float),
    ]
)
# A run's points: the best so far, the next to evaluate, the best's two neighbours on the
# path of plain EM, and room for an M-step.
BEST, TRIAL, MAPPED, N_POINTS = 0, 1, 4, 5
# What the trial point is. A start or a jump may break constraints, so neither can be best.
_START, _FIRST, _SECOND, _JUMP, _LANDING = range(5)
FRESH = (-np.inf, np.inf, -1, _START, 1.0, 1.0, 1.0, np.inf)

# While steps gain more than this, EM is still choosing its maximum and is left to do so.
_SETTLED = 1e-3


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
def _points_of(points: Array, index: int) -> tuple[Array, Array, Array, Array, Array]:
    size = points.shape[2]
    own = view(points, index * N_POINTS * size, (N_POINTS, size))
    return own[0], own[1], own[2], own[3], own[4]


@kernel
def update(
    objective: float, states: Array, points: Array, index: int, n_weights: int, plain: bool
) -> None:
    """Take in run ``index``'s objective and M-step at its trial point; set its next one.

    With ``plain`` there are no jumps, and the gap is the largest directional derivative
    of the log-likelihood per observation, which is rule (2.11) of Seidel and Sevcikova.
    """
    run = states[index]
    best, trial, before, after, mapped = _points_of(points, index)
    valid = math.isfinite(objective)
    gain = objective - run.objective
    run.n_iter += 1

    if run.phase == _JUMP and not valid:
        run.leap = (run.leap + 1) / 2 if run.leap > 2 else 1.0
    elif run.phase == _LANDING and not gain >= 0:
        run.reach = max(1.0, run.leap / 4)
        run.leap = 1.0
    elif valid and (run.phase == _START or run.phase == _JUMP):
        run.phase = _FIRST if run.phase == _START else _LANDING
        copy_into(mapped, trial)
        return
    elif not valid or (gain < 0 and not plain):
        run.gap = 0.0  # a plain step can fall only by rounding error: this is the limit
        return
    elif plain or run.phase != _SECOND:
        if plain and run.n_iter >= 3:
            run.gap = 0.0
            for j in range(n_weights):
                run.gap = max(run.gap, mapped[j] / trial[j] - 1)
        run.objective, run.cycle_gain, run.phase = objective, gain, _SECOND
        copy_into(trial, best)
        copy_into(mapped, trial)
        return
    else:
        step, bend = 0.0, 0.0
        for i in range(best.size):
            before[i], best[i], after[i] = best[i], trial[i], mapped[i]
            step += (best[i] - before[i]) ** 2
            bend += (after[i] - 2 * best[i] + before[i]) ** 2
        slowness = math.sqrt(step / bend) if 0 < bend < np.inf else 1.0
        run.objective = objective
        run.slowness = max(1.0, slowness, 0.9 * run.slowness)
        run.gap = max(gain * run.slowness, run.cycle_gain) if gain > 0 else 0.0
        run.leap = max(1.0, min(slowness, run.reach))
        if run.leap == run.reach and gain < _SETTLED:
            run.reach *= 4

    run.phase = _JUMP if run.leap > 1 else _FIRST
    for i in range(best.size):
        step, bend = best[i] - before[i], after[i] - 2 * best[i] + before[i]
        trial[i] = after[i] + (run.leap - 1) * (2 * step + (run.leap + 1) * bend)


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
            objective = _own_kernel(model, sums, trial, points[index, MAPPED]) / total
            update(objective, states, points, index, model.layout.n_components, plain)
    return True
