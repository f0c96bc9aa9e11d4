"""The loops around LAPACK that bring covariances within a floor and a bound on their ratio.

They are compiled because each of many short steps waits for the last. Throughout, ``room``
is from ``room_for``.
"""

import numpy as np

from ..._compiled.arrays import view
from ..._compiled.compiler import helper, kernel
from ..._compiled.lapack import cholesky, eigen
from ..._typing import Array

_SWEEP_TOL = 1e-7
SLACK = 1 - 1e-10  # a ratio that holds exactly must pass a test of positive definiteness


def room_for(d: int) -> Array:
    """Three spare matrices, a vector, and the room that ``eigen`` needs."""
    return np.empty(5 * d * d + 12 * d + 4)


@helper
def _combine(a: float, first: Array, b: float, second: Array, out: Array) -> None:
    """``out[:] = a * first + b * second``, for matrices."""
    left, right = view(first, 0, (out.size,)), view(second, 0, (out.size,))
    result = view(out, 0, (out.size,))
    for i in range(result.size):
        result[i] = a * left[i] + b * right[i]


@helper
def _exceeds(first: Array, second: Array, square: float, room: Array) -> bool:
    """Whether ``first - square * second`` is positive definite."""
    difference = view(room, 0, first.shape)
    _combine(1.0, first, -square, second, difference)
    return cholesky(difference)


@helper
def _common_axes(first: Array, whole: Array, room: Array) -> tuple[Array, Array]:
    """Directions in which both are uncorrelated, and ``first``'s share of ``whole`` in each.

    There are none if ``whole`` is singular.
    """
    d, size = first.shape[0], first.size
    vectors, copy = view(room, 0, (d, d)), view(room, size, (d, d))
    ratios = view(room, 3 * size, (d,))
    work = view(room, 3 * size + d, (2 * size + 11 * d + 4,))
    _combine(1.0, first, 0.0, whole, vectors)
    _combine(0.0, first, 1.0, whole, copy)
    return vectors, view(ratios, 0, (d if eigen(vectors, copy, ratios, work) else 0,))


@helper
def _find_axis(vector: Array, whole: Array, axis: Array) -> None:
    """Write the vector whose outer product is the part of ``whole`` in such a direction."""
    for f in range(axis.size):
        axis[f] = 0.0
    for g in range(axis.size):
        row, factor = whole[g], vector[g]
        for f in range(axis.size):
            axis[f] += factor * row[f]


@helper
def _stretch(covariance: Array, axis: Array, amount: float) -> None:
    for f in range(axis.size):
        row, factor = covariance[f], axis[f]
        for g in range(axis.size):
            row[g] += amount * (factor * axis[g])


@helper
def _raise_to_floor(covariance: Array, floor: Array, room: Array) -> None:
    """Replace a covariance by the likeliest one that exceeds the matrix ``floor``."""
    if not _exceeds(covariance, floor, 1.0, room):
        vectors, ratios = _common_axes(covariance, floor, room)
        axis = view(room, floor.size, (floor.shape[0],))
        for i in range(ratios.size):
            if ratios[i] < 1:
                _find_axis(vectors[i], floor, axis)
                _stretch(covariance, axis, 1 - ratios[i])


@kernel
def raise_to_floors(covariances: Array, floors: Array, room: Array) -> None:
    """``_raise_to_floor`` for each of a stack."""
    for i in range(covariances.shape[0]):
        _raise_to_floor(covariances[i], floors[i], room)


@helper
def _bound_pair(
    first: Array, second: Array, n_first: float, n_second: float, square: float, room: Array
) -> None:
    """The exact solution for two components: diagonalise both, then solve each axis."""
    if _exceeds(first, second, square, room) and _exceeds(second, first, square, room):
        return
    whole = view(room, 2 * first.size, first.shape)
    _combine(n_first, first, n_second, second, whole)
    vectors, ratios = _common_axes(first, whole, room)
    axis = view(room, whole.size, (whole.shape[0],))
    for i in range(ratios.size):
        a = ratios[i]
        b = (1 - n_first * a) / n_second
        if a < square * b:
            new_a = (n_first * a + square * n_second * b) / (n_first + n_second)
            new_b = new_a / square
        elif b < square * a:
            new_b = (n_second * b + square * n_first * a) / (n_first + n_second)
            new_a = new_b / square
        else:
            continue
        _find_axis(vectors[i], whole, axis)
        _stretch(first, axis, new_a - a)
        _stretch(second, axis, new_b - b)


@helper
def _release(covariance: Array, pull: Array) -> None:
    """Take a constraint's earlier pull off a covariance, and note the result in ``pull``."""
    _combine(1.0, covariance, -1.0, pull, covariance)
    _combine(1.0, covariance, 0.0, pull, pull)


@helper
def _sweep(
    covariances: Array, sizes: Array, square: float, floor: Array, pulls: Array, room: Array
) -> None:
    """Solve each constraint in turn, having removed what it added in the last sweep."""
    for h in range(covariances.shape[0]):
        own = covariances[h]
        _release(own, pulls[h, h])
        _raise_to_floor(own, floor, room)
        _combine(1.0, own, -1.0, pulls[h, h], pulls[h, h])
        for j in range(h):
            other = covariances[j]
            _release(own, pulls[h, j])
            _release(other, pulls[j, h])
            _bound_pair(own, other, sizes[h], sizes[j], square, room)
            _combine(1.0, own, -1.0, pulls[h, j], pulls[h, j])
            _combine(1.0, other, -1.0, pulls[j, h], pulls[j, h])


@helper
def _holds(covariances: Array, square: float, floor: Array, room: Array) -> bool:
    """Whether every constraint is met."""
    for h in range(covariances.shape[0]):
        for j in range(covariances.shape[0]):
            other, least = (floor, SLACK) if h == j else (covariances[j], square * SLACK)
            if not _exceeds(covariances[h], other, least, room):
                return False
    return True


@helper
def _tolerance(pooled: Array, square: float, room: Array) -> float:
    """Nearly singular matrices cannot settle beyond their rounding error."""
    tol, lower = _SWEEP_TOL, view(room, 0, pooled.shape)
    if _exceeds(pooled, pooled, 0.0, room):
        for f in range(pooled.shape[0]):
            tol = max(tol, min(0.5, 1e-13 * pooled[f, f] / lower[f, f] ** 2 / square))
    return tol


@kernel
def sweep_pairs(
    covariances: Array,
    sizes: Array,
    squares: Array,
    floors: Array,
    pooled: Array,
    most_sweeps: int,
    solved: Array,
    memory: Array,
    room: Array,
) -> None:
    """Coordinate ascent on the dual problem, for each run, in place.

    ``solved`` is set for the runs that settled within the constraints. ``memory`` has room
    for n_components + 1 stacks of one run's covariances.
    """
    k = covariances.shape[1]
    last, numbers = memory[k], view(memory, 0, (memory.size,))
    for run in range(covariances.shape[0]):
        now, square, floor = covariances[run], squares[run], floors[run]
        solved[run] = _holds(now, square, floor, room)
        if solved[run] or square == 1:
            continue
        for i in range(numbers.size):
            numbers[i] = 0.0
        tol = _tolerance(pooled[run], square, room)
        for _ in range(most_sweeps):
            _sweep(now, sizes[run], square, floor, memory, room)
            settled = True
            for h in range(k):
                settled = (
                    settled
                    and _exceeds(now[h], last[h], 1 - tol, room)
                    and _exceeds(last[h], now[h], 1 - tol, room)
                )
                _combine(1.0, now[h], 0.0, last[h], last[h])
            if settled:
                solved[run] = tol == _SWEEP_TOL and _holds(now, square, floor, room)
                break
