"""Starting parameters from groups of rows."""

from dataclasses import replace

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import group_moments
from ..._typing import Array
from ..degeneracy import MINIMUM_COUNT
from .floors import FlooredGaussians
from .matrices import MIN_RELATIVE_VARIANCE, add_to_variances, diagonals
from .structures import STRUCTURES

# A pooled variance so many times a group's own is not borrowed: it would swamp the group.
_MAX_POOLED_VARIANCE_RATIO = 100


def fit_groups(family: FlooredGaussians, sample: Sample, labels: Array) -> Array:
    """A start for each labelling of the rows.

    Each group borrows a row's worth of the pooled variances, so that none is singular.
    """
    diagonal_family = (
        family if family.diagonal else replace(family, structure=STRUCTURES["diag"])
    )
    zero_means = np.zeros((len(labels), diagonal_family.size))
    counts, sums, _ = diagonal_family.split(
        group_moments(diagonal_family, sample, zero_means, labels)
    )
    starts = np.zeros((len(labels), family.size))
    weights, means, covariances = family.split(starts)
    means[:] = sample.rows_transposed[:, 0]
    np.divide(sums, counts[..., None], out=means, where=counts[..., None] > 0)

    squares = family.split(group_moments(family, sample, starts, labels)).covariances
    totals, sums_of_squares = counts.sum(axis=1, keepdims=True), diagonals(squares)
    pooled = sums_of_squares.sum(axis=1, keepdims=True) / totals[..., None]
    sizes = counts[..., None] + 1
    has_reliable_variance = (sizes > MINIMUM_COUNT) & (
        sums_of_squares > sizes * family.floor
    )
    pooled = np.where(
        has_reliable_variance
        & (pooled > _MAX_POOLED_VARIANCE_RATIO * sums_of_squares / sizes),
        sums_of_squares / sizes,
        pooled,
    )
    borrowed = pooled + 1e3 * MIN_RELATIVE_VARIANCE * sums_of_squares + family.floor * sizes
    weights[:] = (counts + 0.5) / (totals + family.n_components / 2)
    np.divide(add_to_variances(squares, borrowed), sizes[..., None], out=covariances)
    return starts
