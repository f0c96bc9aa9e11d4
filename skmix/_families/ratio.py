"""Exact M-steps under a bound on the ratio of the components' spreads.

The ratio k is the smallest over the largest standard deviation. For several features,
k squared is the least eigenvalue of ``covariance_h / covariance_j`` over all pairs.
Each function minimises ``sum_j n_j [log det C_j + trace(S_j / C_j)]``, objective (8) of
Yao (2010), and writes the C_j over the free estimates S_j.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from .._engine.compiler import Array, helper
from .matrices import cholesky, gaussian_cost, raise_to_floor, times_transposed, whitener

_SWEEP_TOL = 1e-7
_SLACK = 1 - 1e-10  # a ratio that holds exactly must pass a test of positive definiteness


class VarianceRatio(NamedTuple):
    """For one feature: k is at least ``ratio``, or with ``exact`` equal to it.

    With ``uniforms``, the intervals' standard deviations count as well, and an interval
    gains a margin where it would be too short.
    """

    ratio: float
    exact: bool = False
    uniforms: bool = False


class CovarianceRatio(NamedTuple):
    """For several features: k is at least ``ratio``. Fewer sweeps make a rougher step."""

    ratio: float
    most_sweeps: int = 300


def affordable_sweeps(n_components: int, n_features: int) -> int:
    """Enough sweeps to settle, unless each is so costly that a rougher step must do."""
    return min(max(2_000_000 // (n_components**2 * n_features**3), 6), 300)


def constrain(
    constraint: Any, sizes: Array, free: Array, boxes: Array, floor: Array, previous: Array
) -> bool:
    """Apply a constraint together with the floor; False if there is no constraint."""
    raise NotImplementedError("Only kernels call this.")


@overload(constrain, jit_options={"error_model": "numpy", "no_cfunc_wrapper": True})
def _choose(
    constraint: Any, sizes: Array, free: Array, boxes: Array, floor: Array, previous: Array
) -> Any:
    # Choosing by type means that a fit compiles only the constraint that it uses.
    if isinstance(constraint, types.NoneType):
        return _unconstrained
    one_feature = constraint.instance_class is VarianceRatio
    return constrain_variances if one_feature else constrain_covariances


def _unconstrained(
    constraint: Any, sizes: Array, free: Array, boxes: Array, floor: Array, previous: Array
) -> bool:
    return False


@helper
def _least_variance(
    sizes: Array, variances: Array, k: int, square: float, narrow: int, wide: int
) -> float:
    """The best m when every variance is clipped to ``[m, m / square]``.

    Components ``narrow`` and ``wide`` are held at the two ends; entries from ``k`` on are
    uniforms. The objective is convex in log m, and between the values of m at which a
    clip begins or ends, its minimum is a weighted mean.
    """
    best = 0.0
    for knot in range(-1, 2 * variances.size):
        left = 0.0 if knot < 0 else variances[knot // 2] * (square if knot % 2 else 1.0)
        right, scatter, count = np.inf, 0.0, 0.0
        for j in range(variances.size):
            variance, scaled = variances[j], variances[j] * square
            if j == narrow or (j != wide and variance <= left):
                count += sizes[j]
                scatter += sizes[j] * variance if j < k else 0.0
            elif j == wide or (j < k and scaled > left):
                count += sizes[j]
                scatter += sizes[j] * scaled
            if variance > left:
                right = min(right, scaled if scaled > left else variance)
        if scatter > left * count:
            best = max(best, min(scatter / count, right))
    return best


@helper
def _clipped(variance: float, least: float, square: float, low: bool, high: bool) -> float:
    if low or high:
        return least if low else least / square
    return min(max(variance, least), least / square)


def constrain_variances(
    constraint: Any, sizes: Array, free: Array, boxes: Array, floor: Array, previous: Array
) -> bool:
    """The exact M-step for one feature and any number of components."""
    if constraint.ratio == 0:
        return False
    k, square, lowest = free.shape[0], constraint.ratio**2, floor[0]
    variances = np.empty(k + boxes.shape[0] * constraint.uniforms)
    for j in range(variances.size):
        if j < k:
            variances[j] = max(free[j, 0, 0], 0.0)
        else:
            variances[j] = (boxes[j - k, 1] - boxes[j - k, 0]) ** 2 / 12
            lowest = max(lowest, square * variances[j])
    narrow, wide = k * 0 - 1, k * 0 - 1
    least = max(lowest, _least_variance(sizes, variances, k, square, narrow, wide))
    if constraint.exact and k > 1:
        reaches_low, reaches_high = False, False
        for j in range(k):
            reaches_low |= variances[j] <= least
            reaches_high |= variances[j] * square >= least
        # Otherwise some pair must be pulled apart. Either of the two can be the narrow
        # one, whatever the order of their free variances.
        lowest_cost = np.inf
        for pair in range(0 if reaches_low and reaches_high else k * k):
            low, high = pair // k, pair % k
            if low == high:
                continue
            m = max(lowest, _least_variance(sizes, variances, k, square, low, high))
            cost = 0.0
            for j in range(k):
                variance = _clipped(variances[j], m, square, j == low, j == high)
                cost += sizes[j] * (math.log(variance) + variances[j] / variance)
            if cost < lowest_cost:
                lowest_cost, least, narrow, wide = cost, m, low, high
    for j in range(variances.size):
        if j < k:
            free[j, 0, 0] = _clipped(variances[j], least, square, j == narrow, j == wide)
        else:
            shortfall = math.sqrt(3 * least) - math.sqrt(3 * variances[j])
            boxes[j - k, 2] = max(shortfall, 0.0)
    return True


@helper
def _exceeds(first: Array, second: Array, square: float, work: Array) -> bool:
    """Whether ``first - square * second`` is positive definite."""
    for f in range(first.shape[0]):
        for g in range(f + 1):
            work[f, g] = first[f, g] - square * second[f, g]
    return cholesky(work, work)


@helper
def _within(covariances: Array, square: float, work: Array) -> bool:
    for h in range(covariances.shape[0]):
        for j in range(covariances.shape[0]):
            if h != j and not _exceeds(covariances[h], covariances[j], square, work):
                return False
    return True


@helper
def _constrain_pair(
    first: Array, second: Array, n_first: float, n_second: float, square: float
) -> None:
    """The exact solution for two components: diagonalise both, then solve each axis."""
    d = first.shape[0]
    total, lower, inverse = np.zeros((d, d)), np.empty((d, d)), np.empty((d, d))
    _mix(total, 1.0, first, n_first)
    _mix(total, 1.0, second, n_second)
    if not (cholesky(total, lower) and math.isfinite(whitener(total, inverse))):
        return
    shares, rotation = np.linalg.eigh(
        times_transposed(inverse, times_transposed(inverse, first))
    )
    axes = times_transposed(lower, rotation.T)  # eigh stores it column-wise
    for axis in range(d):
        a = shares[axis]
        b = (1 - n_first * a) / n_second
        if a < square * b:
            new_a = (n_first * a + square * n_second * b) / (n_first + n_second)
            new_b = new_a / square
        elif b < square * a:
            new_b = (n_second * b + square * n_first * a) / (n_first + n_second)
            new_a = new_b / square
        else:
            continue
        for f in range(d):
            for g in range(d):
                first[f, g] += (new_a - a) * axes[f, axis] * axes[g, axis]
                second[f, g] += (new_b - b) * axes[f, axis] * axes[g, axis]


@helper
def _mix(target: Array, keep: float, other: Array, add: float) -> None:
    """``target[:] = keep * target + add * other``, for two matrices."""
    for f in range(target.shape[0]):
        for g in range(target.shape[0]):
            target[f, g] = keep * target[f, g] + add * other[f, g]


@helper
def _release(covariance: Array, pull: Array) -> None:
    """Take a constraint's earlier pull off a covariance, and note the result in ``pull``."""
    _mix(covariance, 1.0, pull, -1.0)
    _mix(pull, 0.0, covariance, 1.0)


@helper
def _sweep(
    covariances: Array, sizes: Array, square: float, bound: Array, pulls: Array, work: Array
) -> None:
    """Solve each constraint in turn, having removed what it added in the last sweep."""
    k = covariances.shape[0]
    for h in range(k):
        own, floor_pull = covariances[h], pulls[h * k + h]
        _release(own, floor_pull)
        raise_to_floor(own, bound)
        _mix(floor_pull, -1.0, own, 1.0)
        for j in range(h):
            other, pull, counterpull = covariances[j], pulls[h * k + j], pulls[j * k + h]
            _release(own, pull)
            _release(other, counterpull)
            if not (
                _exceeds(own, other, square, work) and _exceeds(other, own, square, work)
            ):
                _constrain_pair(own, other, sizes[h], sizes[j], square)
            _mix(pull, -1.0, own, 1.0)
            _mix(counterpull, -1.0, other, 1.0)


@helper
def _bring_within(covariances: Array, pooled: Array, square: float, work: Array) -> None:
    """Blend in as little of the pooled covariance as makes the ratio hold.

    The sweeps approach the feasible set from outside. A ratio of 1 takes all of it.
    """
    blend = 1e-10 if square < 1 else 1.0
    while blend == 1 or not _within(covariances, square * _SLACK, work):
        for h in range(covariances.shape[0]):
            _mix(covariances[h], 1 - blend, pooled, blend)
        if blend == 1:
            return
        blend = min(3 * blend, 1.0)


def constrain_covariances(
    constraint: Any, sizes: Array, free: Array, boxes: Array, floor: Array, previous: Array
) -> bool:
    """The M-step for several features, by coordinate ascent on the dual problem.

    The problem is convex in the precisions. Its constraints are each pair's ratio and each
    component's floor. Two components need one sweep.
    """
    if constraint.ratio == 0:
        return False
    k, d, square = free.shape[0], free.shape[1], constraint.ratio**2
    store, bound = np.zeros((k * k + 2 * k + 2, d, d)), np.empty(d)
    pooled, work = store[-1], store[-2]  # before them: pulls, free estimates, last sweep
    total = 0.0
    for h in range(k):
        total += sizes[h]
        _mix(pooled, 1 - sizes[h] / total, free[h], sizes[h] / total)
        _mix(store[k * k + h], 0.0, free[h], 1.0)
    for f in range(d):
        bound[f] = max(floor[f], 1e-12 * pooled[f, f])
    raise_to_floor(pooled, bound)
    # Nearly singular matrices cannot settle beyond their rounding error.
    tol = _SWEEP_TOL
    for f in range(d * cholesky(pooled, work)):
        tol = max(tol, min(0.5, 1e-13 * pooled[f, f] / work[f, f] ** 2 / square))
    for _ in range(constraint.most_sweeps * (square < 1)):
        _sweep(free, sizes, square, bound, store, work)
        settled = True
        for h in range(k):
            now, last = free[h], store[k * k + k + h]
            settled &= _exceeds(now, last, 1 - tol, work) & _exceeds(
                last, now, 1 - tol, work
            )
            _mix(last, 0.0, now, 1.0)
        if settled:
            break
    for h in range(k):
        raise_to_floor(free[h], bound)
    _bring_within(free, pooled, square, work)

    change = 0.0
    for h in range(k):
        target = store[k * k + h]
        change += sizes[h] * (
            gaussian_cost(free[h], target) - gaussian_cost(previous[h], target)
        )
    for h in range(k * (change > 0 and _within(previous, square * _SLACK, work))):
        _mix(free[h], 0.0, previous[h], 1.0)
        raise_to_floor(free[h], bound)
    return True
