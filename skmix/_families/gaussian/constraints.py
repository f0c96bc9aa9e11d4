"""The M-step of covariances under a floor or a bound on the ratio, and of known means.

The ratio k is the smallest over the largest standard deviation. For several features,
k squared is the least eigenvalue of ``covariance_h / covariance_j`` over all pairs. The
M-step minimises ``sum_j n_j [log det C_j + trace(S_j / C_j)]``, objective (8) of Yao (2010),
where the S_j are the free estimates. That problem is convex in the precisions.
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
    least_ratios,
    outer,
    precision_factors,
    precisions_from,
    transposed,
)


class Ratio(NamedTuple):
    """The constraint that k is at least ``least``."""

    least: Any  # a float; for several features, it may be an array with one per run
    exact: bool = False  # for one feature: k equals it
    most_sweeps: int = 300  # for several features: fewer make a rougher step


def affordable_sweeps(n_components: int, n_features: int) -> int:
    """Enough sweeps to settle, unless each is so costly that a rougher step must do."""
    return min(max(2_000_000 // (n_components**2 * n_features**3), 6), 300)


def spread_ratio(covariances: Array) -> float:
    """The ratio k of one run's covariances."""
    return min(
        1.0,
        *(float(least_ratios(covariance, covariances).min()) for covariance in covariances),
    )


def pool(covariances: Array, sizes: Array) -> Array:
    """Each run's average covariance, with an axis of length 1 for the components."""
    weights = sizes / sizes.sum(axis=-1, keepdims=True)
    return (weights[..., None, None] * covariances).sum(axis=-3, keepdims=True)


def apply_floor(covariances: Array, floor: Array) -> Array:
    """The likeliest covariances that exceed ``diag(floor)`` and are not near singular."""
    if is_diagonal(covariances):
        return np.maximum(covariances, floor)
    return _raise_to_floors(covariances, effective_floors(floor, covariances))


def moments_for_known_means(
    counts: Array, sums: Array, squares: Array, known_moves: Array, precisions: Array
) -> tuple[Array, Array]:
    """Moments whose free M-step is the M-step under known means.

    ``known`` has the moves that lead to those, and NaN where an entry is free. Such an entry
    follows the known ones by its regression on them.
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
    """The M-step for whole matrices, of shape (n_runs, n_components, d, d).

    Pairs are solved in turn until they agree, which for two components is at once.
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
        ratio.most_sweeps,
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
    factors = precision_factors(covariances)
    return (sizes * gaussian_cost(factors, precisions_from(factors), free)).sum(axis=-1)


def _ratio_violation(covariances: Array, pooled: Array, squared_ratios: Array) -> Array:
    """How far each run is beyond the ratio, in multiples of its pooled covariance."""
    factors = precision_factors(pooled)
    relative = np.nan_to_num(transposed(factors) @ covariances @ factors)
    narrow, wide = np.nonzero(~np.eye(covariances.shape[1], dtype=bool))
    differences = (
        relative[:, narrow] - squared_ratios[:, None, None, None] * relative[:, wide]
    )
    return -np.linalg.eigvalsh(differences)[..., 0].min(axis=1, initial=np.inf)


def _blend_with_pooled(covariances: Array, pooled: Array, squared_ratios: Array) -> Array:
    """Blend in as little of the pooled covariance as makes the ratio hold.

    The sweeps approach the feasible set from outside. A ratio of 1 takes all of it.
    """
    violation = np.maximum(_ratio_violation(covariances, pooled, squared_ratios), 0.0)
    blend = np.where(squared_ratios < 1, violation / (violation + 1 - squared_ratios), 1.0)[
        :, None, None, None
    ]
    return (1 - blend) * covariances + blend * pooled
