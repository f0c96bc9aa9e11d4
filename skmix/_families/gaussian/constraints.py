"""The M-step of covariances under a floor or a bound on the ratio, and of known means.

``Gaussian`` and ``Structure.impose`` call these functions once they have the unconstrained
estimates S_j, which are named ``free``. ``sizes`` are the components' numbers of rows n_j, with
any imaginary rows of a penalty. Covariances are shaped as in ``matrices``.

The ratio k is the smallest over the largest standard deviation. For several features, k squared
is the least eigenvalue of ``inv(C_j) @ C_h`` over all pairs of covariances. The M-step
minimises ``sum_j n_j [log det C_j + trace(inv(C_j) @ S_j)]``, objective (8) of Yao (2010). That
problem is convex in the precisions.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array
from .constraint_kernels import (
    RATIO_SLACK,
    allocate_workspace,
    raise_to_floors,
    sweep_pairs,
)
from .matrices import (
    all_exceed,
    as_matrices,
    effective_floors,
    gaussian_cost,
    is_diagonal,
    min_spread_ratios,
    outer,
    precision_factors,
    precisions_from,
    transposed,
)


class Ratio(NamedTuple):
    """The constraint that the smallest over the largest standard deviation is >= ``least``."""

    least: Any  # a float; for several features, it may be an array with one per run
    exact: bool = False  # for one feature: the ratio must equal ``least``
    max_sweeps: int = 300  # for several features: fewer make a rougher step


def affordable_sweeps(n_components: int, n_features: int) -> int:
    """Return the most sweeps over the pairs of covariances that one M-step may take.

    The result is 300, which is enough to converge, unless each sweep is so costly that a
    rougher step must do. It is never below 6.
    """
    return min(max(2_000_000 // (n_components**2 * n_features**3), 6), 300)


def spread_ratio(covariances: Array) -> float:
    """Return the smallest ratio of two components' standard deviations, in any direction.

    ``covariances`` are one run's, of shape (n_components, 1 or n_features, n_features). The
    result is at most 1.
    """
    return min(
        1.0,
        *(
            float(min_spread_ratios(covariance, covariances).min())
            for covariance in covariances
        ),
    )


def pool(covariances: Array, sizes: Array) -> Array:
    """Return each run's average covariance, weighted by ``sizes``.

    ``covariances`` has the shape (..., n_components, 1 or n_features, n_features), and
    ``sizes`` (..., n_components). The result keeps an axis of length 1 for the components.
    """
    weights = sizes / sizes.sum(axis=-1, keepdims=True)
    return (weights[..., None, None] * covariances).sum(axis=-3, keepdims=True)


def apply_floor(covariances: Array, floor: Array) -> Array:
    """Return the likeliest covariances that are at least ``diag(floor)`` in every direction.

    ``floor`` holds variances, and broadcasts to the covariances' diagonals. Full matrices are
    also kept from being nearly singular. The result may be the argument itself.
    """
    if is_diagonal(covariances):
        return np.maximum(covariances, floor)
    return _raise_to_floors(covariances, effective_floors(floor, covariances))


def moments_for_known_means(
    counts: Array, sums: Array, squares: Array, known_moves: Array, precisions: Array
) -> tuple[Array, Array]:
    """Return adjusted moments whose ordinary M-step is the M-step under known means.

    An unknown entry of a mean follows the known entries by its regression on them.

    Parameters
    ----------
    counts : array of shape (n_runs, n_components)
    sums : array of shape (n_runs, n_components, n_features)
        The first moments about the present means.
    squares : array of shape (n_runs, n_components, 1 or n_features, n_features)
        The second moments about the present means.
    known_moves : array shaped like ``sums``
        The known means less the present means, with NaN where an entry is unknown.
    precisions : array shaped like ``squares``
        The inverses of the present covariances.

    Returns
    -------
    sums, squares : arrays shaped like the arguments of these names
    """
    diagonal, sizes = is_diagonal(precisions), np.maximum(counts, 1e-280)[..., None]
    moves = sums / sizes
    corrections = np.nan_to_num(known_moves - moves)
    for j, is_free in enumerate(np.isnan(known_moves[0])):
        if not diagonal and is_free.any() and not is_free.all():
            block = precisions[:, j][:, is_free]
            corrections[:, j, is_free] = -np.linalg.solve(
                block[..., is_free], block @ corrections[:, j, :, None]
            )[..., 0]
    constrained_moves = moves + corrections
    change = (
        outer(corrections, corrections, diagonal)
        + outer(constrained_moves, constrained_moves, diagonal)
        - outer(moves, moves, diagonal)
    )
    return sizes * constrained_moves, squares + sizes[..., None] * change


def apply_ratio(
    free: Array, sizes: Array, ratio: Ratio, floor: Array, previous: Array
) -> Array:
    """Return the M-step's full covariances under a floor and a bound on their spreads.

    In every direction, the smallest over the largest standard deviation must be at least
    ``ratio.least``. Pairs of components are solved in turn until they agree, which for two
    components is at once. A run that has not converged is blended with its pooled covariance
    until the ratio holds. If that is worse than ``previous``, and ``previous`` is within the
    ratio, the run keeps ``previous``.

    Parameters
    ----------
    free : array of shape (n_runs, n_components, n_features, n_features)
        The unconstrained estimates. The result has the same shape.
    sizes : array of shape (n_runs, n_components)
        Each component's number of rows.
    floor : array of shape (n_features,)
        The least variances.
    previous : array shaped like ``free``
        The covariances before this step.
    """
    n_runs, n_components, n_features, _ = free.shape
    squared_ratios, pooled = np.full(n_runs, ratio.least**2), pool(free, sizes)
    floors = effective_floors(floor, pooled)
    covariances, solved = free.copy(), np.empty(n_runs, bool)
    sweep_pairs(
        covariances,
        sizes,
        squared_ratios,
        as_matrices(floors),
        pooled.reshape(n_runs, n_features, n_features),
        ratio.max_sweeps,
        solved,
        np.empty((n_components + 1, n_components, n_features, n_features)),
        allocate_workspace(n_features),
    )
    if not solved.all():
        unsolved = ~solved
        floors, squared_ratios, previous = (
            floors[unsolved],
            squared_ratios[unsolved],
            previous[unsolved],
        )
        pooled = _raise_to_floors(pooled[unsolved], floors)
        feasible = _blend_with_pooled(
            _raise_to_floors(covariances[unsolved], floors), pooled, squared_ratios
        )
        # A rough step must not lower the objective.
        costs = _m_step_cost(
            np.array([feasible, previous]), free[unsolved], sizes[unsolved]
        )
        worse = np.flatnonzero(~(costs[0] <= costs[1]))
        if worse.size:
            violation = _ratio_violation(
                previous[worse], pooled[worse], squared_ratios[worse] * RATIO_SLACK
            )
            worse = worse[violation <= 0]
            feasible[worse] = _raise_to_floors(previous[worse], floors[worse])
        covariances[unsolved] = feasible
    return covariances


def _raise_to_floors(covariances: Array, floors: Array) -> Array:
    """Return full covariance matrices raised to at least ``diag(floors)`` in every direction.

    ``floors`` broadcasts to the shape (..., n_features) of the diagonals. The argument is not
    changed, and is itself returned if no floor binds.
    """
    if all_exceed(covariances, floors):
        return covariances
    n_features, raised = covariances.shape[-1], covariances.copy()
    floors = np.broadcast_to(as_matrices(floors[..., None, :]), raised.shape).copy()
    raise_to_floors(
        raised.reshape(-1, n_features, n_features),
        floors.reshape(-1, n_features, n_features),
        allocate_workspace(n_features),
    )
    # Beside a far larger variance, rounding error can leave one just short of its floor.
    return np.maximum(raised, floors, out=raised, where=np.eye(n_features, dtype=bool))


def _m_step_cost(covariances: Array, free: Array, sizes: Array) -> Array:
    """Return ``sum_j sizes_j [log det C_j + trace(inv(C_j) @ free_j)]`` for each run.

    ``free`` has the unconstrained estimates and ``sizes`` the numbers of rows. The C_j are the
    ``covariances``, of shape (..., n_components, n_features, n_features). The result has the
    shape of the leading axes. This is objective (8) of Yao (2010).
    """
    factors = precision_factors(covariances)
    return (sizes * gaussian_cost(factors, precisions_from(factors), free)).sum(axis=-1)


def _ratio_violation(covariances: Array, pooled: Array, squared_ratios: Array) -> Array:
    """Return how far each run's covariances break the bound on their ratio, (n_runs,).

    The bound is that in every direction, each variance is at least ``squared_ratio`` times any
    other. The violation is minus the least eigenvalue of ``C_h - squared_ratio * C_j`` relative
    to the run's ``pooled`` covariance, over all pairs of different components. It is at most 0
    where the bound holds.
    """
    factors = precision_factors(pooled)
    relative = np.nan_to_num(transposed(factors) @ covariances @ factors)
    narrow, wide = np.nonzero(~np.eye(covariances.shape[1], dtype=bool))
    differences = (
        relative[:, narrow] - squared_ratios[:, None, None, None] * relative[:, wide]
    )
    return -np.linalg.eigvalsh(differences)[..., 0].min(axis=1, initial=np.inf)


def _blend_with_pooled(covariances: Array, pooled: Array, squared_ratios: Array) -> Array:
    """Return the covariances, blended with just enough of their average to meet a bound.

    ``pooled`` is that average. The bound is that in every direction, each variance is at least
    the run's squared ratio times any other. The iterative M-step approaches the feasible set
    from outside, so an unfinished run needs this. A ratio of 1 gives every component the pooled
    covariance. ``covariances`` and the result have the shape
    (n_runs, n_components, n_features, n_features).
    """
    violation = np.maximum(_ratio_violation(covariances, pooled, squared_ratios), 0.0)
    blend = np.where(squared_ratios < 1, violation / (violation + 1 - squared_ratios), 1.0)[
        :, None, None, None
    ]
    return (1 - blend) * covariances + blend * pooled
