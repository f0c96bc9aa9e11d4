"""Compiled loops around LAPACK that hold covariances above a floor and within a ratio.

``constraints`` calls them in the M-step for full covariance matrices, and states the cost that
they minimise. They are compiled because each of many short steps waits for the last.

Throughout, a matrix has the shape (n_features, n_features), and A exceeds B if A - B is
positive definite. ``squared_ratio`` is the square of the least allowed ratio of standard
deviations. ``workspace`` is scratch memory from ``allocate_workspace``.
"""

import numpy as np

from ..._compiled.arrays import view
from ..._compiled.compiler import helper, kernel
from ..._compiled.lapack import cholesky, eigen
from ..._typing import Array

# The sweeps have converged once no variance, in any direction, changes by this fraction.
_SWEEP_TOL = 1e-7
# Bounds are multiplied by this before they are tested, so that one that holds with equality
# still passes a test of positive definiteness.
RATIO_SLACK = 1 - 1e-10


def allocate_workspace(n_features: int) -> Array:
    """Return flat scratch memory for three matrices, a vector and LAPACK's eigensolver."""
    return np.empty(5 * n_features * n_features + 12 * n_features + 4)


@helper
def _linear_combination(
    a: float, first: Array, b: float, second: Array, out: Array
) -> None:
    """Write ``a * first + b * second`` to the matrix ``out``, which may be either input."""
    left, right = view(first, 0, (out.size,)), view(second, 0, (out.size,))
    result = view(out, 0, (out.size,))
    for i in range(result.size):
        result[i] = a * left[i] + b * right[i]


@helper
def _exceeds(first: Array, second: Array, multiple: float, workspace: Array) -> bool:
    """Return whether ``first - multiple * second`` is positive definite.

    If it is, its Cholesky factor is left in the lower triangle of the first matrix of
    ``workspace``.
    """
    difference = view(workspace, 0, first.shape)
    _linear_combination(1.0, first, -multiple, second, difference)
    return cholesky(difference)


@helper
def _generalized_eigenvectors(
    first: Array, reference: Array, workspace: Array
) -> tuple[Array, Array]:
    """Return the eigenvectors and eigenvalues that solve ``first v = value * reference v``.

    The eigenvectors are the rows of a matrix, scaled so that ``v @ reference @ v`` is 1. Both
    matrices are uncorrelated in these directions, and each eigenvalue is the variance of
    ``first`` over that of ``reference``. The eigenvalues have the shape (n_features,), or are
    empty if ``reference`` is singular. Both results are views of ``workspace``.
    """
    n_features, size = first.shape[0], first.size
    vectors, reference_copy = (
        view(workspace, 0, (n_features, n_features)),
        view(workspace, size, (n_features, n_features)),
    )
    eigenvalues = view(workspace, 3 * size, (n_features,))
    work = view(workspace, 3 * size + n_features, (2 * size + 11 * n_features + 4,))
    _linear_combination(1.0, first, 0.0, reference, vectors)
    _linear_combination(0.0, first, 1.0, reference, reference_copy)
    return vectors, view(
        eigenvalues,
        0,
        (n_features if eigen(vectors, reference_copy, eigenvalues, work) else 0,),
    )


@helper
def _write_axis(vector: Array, reference: Array, axis: Array) -> None:
    """Write ``reference @ vector`` to ``axis``, of shape (n_features,).

    For a generalised eigenvector, the outer product of ``axis`` with itself is the part of the
    symmetric matrix ``reference`` that lies in that direction.
    """
    for f in range(axis.size):
        axis[f] = 0.0
    for g in range(axis.size):
        row, factor = reference[g], vector[g]
        for f in range(axis.size):
            axis[f] += factor * row[f]


@helper
def _add_outer_product(covariance: Array, axis: Array, amount: float) -> None:
    """Add ``amount * outer(axis, axis)`` to ``covariance``, in place."""
    for f in range(axis.size):
        row, factor = covariance[f], axis[f]
        for g in range(axis.size):
            row[g] += amount * (factor * axis[g])


@helper
def _raise_to_floor(covariance: Array, floor: Array, workspace: Array) -> None:
    """Replace ``covariance``, in place, by the likeliest one that is at least ``floor``.

    Each eigenvalue of the covariance relative to the matrix ``floor`` is raised to 1 if it is
    below that.
    """
    if not _exceeds(covariance, floor, 1.0, workspace):
        vectors, eigenvalues = _generalized_eigenvectors(covariance, floor, workspace)
        axis = view(workspace, floor.size, (floor.shape[0],))
        for i in range(eigenvalues.size):
            if eigenvalues[i] < 1:
                _write_axis(vectors[i], floor, axis)
                _add_outer_product(covariance, axis, 1 - eigenvalues[i])


@kernel
def raise_to_floors(covariances: Array, floors: Array, workspace: Array) -> None:
    """Raise each covariance, in place, to its floor in every direction where it is below it.

    ``covariances`` and ``floors`` have the shape (n_matrices, n_features, n_features).
    """
    for i in range(covariances.shape[0]):
        _raise_to_floor(covariances[i], floors[i], workspace)


@helper
def _bound_pair(
    first: Array,
    second: Array,
    n_first: float,
    n_second: float,
    squared_ratio: float,
    workspace: Array,
) -> None:
    """Replace two covariances, in place, by the likeliest pair with a bounded ratio.

    In every direction, each variance must be at least ``squared_ratio`` times the other.
    ``n_first`` and ``n_second`` are the components' numbers of rows. The solution is exact:
    both matrices are diagonalised together, and each axis on which the ratio fails is solved by
    equation (10) of Yao (2010).
    """
    if _exceeds(first, second, squared_ratio, workspace) and _exceeds(
        second, first, squared_ratio, workspace
    ):
        return
    total_scatter = view(workspace, 2 * first.size, first.shape)
    _linear_combination(n_first, first, n_second, second, total_scatter)
    vectors, eigenvalues = _generalized_eigenvectors(first, total_scatter, workspace)
    axis = view(workspace, total_scatter.size, (total_scatter.shape[0],))
    for i in range(eigenvalues.size):
        first_variance = eigenvalues[i]
        second_variance = (1 - n_first * first_variance) / n_second
        if first_variance < squared_ratio * second_variance:
            new_first = (
                n_first * first_variance + squared_ratio * n_second * second_variance
            ) / (n_first + n_second)
            new_second = new_first / squared_ratio
        elif second_variance < squared_ratio * first_variance:
            new_second = (
                n_second * second_variance + squared_ratio * n_first * first_variance
            ) / (n_first + n_second)
            new_first = new_second / squared_ratio
        else:
            continue
        _write_axis(vectors[i], total_scatter, axis)
        _add_outer_product(first, axis, new_first - first_variance)
        _add_outer_product(second, axis, new_second - second_variance)


@helper
def _remove_correction(covariance: Array, correction: Array) -> None:
    """Subtract ``correction`` from ``covariance`` in place, and copy the result over it too.

    The correction is what one constraint added to the covariance when it was last imposed.
    Afterwards both arrays hold the uncorrected covariance, so that the caller can find the
    constraint's next correction as a difference.
    """
    _linear_combination(1.0, covariance, -1.0, correction, covariance)
    _linear_combination(1.0, covariance, 0.0, correction, correction)


@helper
def _sweep(
    covariances: Array,
    sizes: Array,
    squared_ratio: float,
    floor: Array,
    corrections: Array,
    workspace: Array,
) -> None:
    """Impose a floor on each covariance and a bound on each pair, once and in place.

    The bound is that in every direction, each variance is at least ``squared_ratio`` times the
    other. As in Dykstra's algorithm, what a constraint added in the last sweep is removed
    before the constraint is solved again.

    Parameters
    ----------
    covariances : array of shape (n_components, n_features, n_features)
    sizes : array of shape (n_components,)
        Each component's number of rows.
    floor : array of shape (n_features, n_features)
    corrections : array of shape (at least n_components, n_components, n_features, n_features)
        Entry [h, j] is what the bound on the pair (h, j) has added to covariance h, and entry
        [h, h] what the floor has added. It is updated in place.
    """
    for h in range(covariances.shape[0]):
        covariance = covariances[h]
        _remove_correction(covariance, corrections[h, h])
        _raise_to_floor(covariance, floor, workspace)
        _linear_combination(1.0, covariance, -1.0, corrections[h, h], corrections[h, h])
        for j in range(h):
            other = covariances[j]
            _remove_correction(covariance, corrections[h, j])
            _remove_correction(other, corrections[j, h])
            _bound_pair(covariance, other, sizes[h], sizes[j], squared_ratio, workspace)
            _linear_combination(1.0, covariance, -1.0, corrections[h, j], corrections[h, j])
            _linear_combination(1.0, other, -1.0, corrections[j, h], corrections[j, h])


@helper
def _meets_constraints(
    covariances: Array, squared_ratio: float, floor: Array, workspace: Array
) -> bool:
    """Return whether one run's covariances exceed ``floor`` and are alike enough in size.

    In every direction, each variance must be at least ``squared_ratio`` times any other.
    """
    for h in range(covariances.shape[0]):
        for j in range(covariances.shape[0]):
            other, multiple = (
                (floor, RATIO_SLACK)
                if h == j
                else (covariances[j], squared_ratio * RATIO_SLACK)
            )
            if not _exceeds(covariances[h], other, multiple, workspace):
                return False
    return True


@helper
def _tolerance(pooled: Array, squared_ratio: float, workspace: Array) -> float:
    """Return the relative change at which the iteration for bounded covariances stops.

    The result is ``_SWEEP_TOL``, or up to 0.5 if the ``pooled`` covariance is nearly singular,
    since such matrices cannot settle beyond their rounding error.
    """
    tol, lower = _SWEEP_TOL, view(workspace, 0, pooled.shape)
    if _exceeds(pooled, pooled, 0.0, workspace):
        for f in range(pooled.shape[0]):
            tol = max(
                tol, min(0.5, 1e-13 * pooled[f, f] / lower[f, f] ** 2 / squared_ratio)
            )
    return tol


@kernel
def sweep_pairs(
    covariances: Array,
    sizes: Array,
    squared_ratios: Array,
    floors: Array,
    pooled: Array,
    max_sweeps: int,
    solved: Array,
    memory: Array,
    workspace: Array,
) -> None:
    """Move each run's covariances, in place, toward the likeliest that meet two bounds.

    In every direction, each variance must be at least the floor, and at least the run's squared
    ratio times any other. The method is coordinate ascent on the dual problem. A run whose
    ratio is 1 is left as it is.

    Parameters
    ----------
    covariances : array of shape (n_runs, n_components, n_features, n_features)
        The unconstrained estimates, which are overwritten.
    sizes : array of shape (n_runs, n_components)
        Each component's number of rows.
    squared_ratios : array of shape (n_runs,)
    floors, pooled : arrays of shape (n_runs, n_features, n_features)
        Each run's floor, and the average of its unconstrained estimates.
    solved : boolean array of shape (n_runs,)
        Written: whether the run met the constraints already, or converged within them.
    memory : array of shape (n_components + 1, n_components, n_features, n_features)
        Scratch memory for what each constraint has added, and then the last sweep's result.
    """
    n_components = covariances.shape[1]
    previous, flat_memory = memory[n_components], view(memory, 0, (memory.size,))
    for run in range(covariances.shape[0]):
        current, squared_ratio, floor = covariances[run], squared_ratios[run], floors[run]
        solved[run] = _meets_constraints(current, squared_ratio, floor, workspace)
        if solved[run] or squared_ratio == 1:
            continue
        for i in range(flat_memory.size):
            flat_memory[i] = 0.0
        tol = _tolerance(pooled[run], squared_ratio, workspace)
        for _ in range(max_sweeps):
            _sweep(current, sizes[run], squared_ratio, floor, memory, workspace)
            settled = True
            for h in range(n_components):
                settled = (
                    settled
                    and _exceeds(current[h], previous[h], 1 - tol, workspace)
                    and _exceeds(previous[h], current[h], 1 - tol, workspace)
                )
                _linear_combination(1.0, current[h], 0.0, previous[h], previous[h])
            if settled:
                solved[run] = tol == _SWEEP_TOL and _meets_constraints(
                    current, squared_ratio, floor, workspace
                )
                break
