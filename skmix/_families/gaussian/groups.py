"""Starting parameters from groups of rows.

The search proposes starts and moves as labellings of the rows, and ``Gaussian.from_labels``
calls this module to turn them into parameters.
"""

from dataclasses import replace

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import group_moments
from ..._typing import Array
from ..degeneracy import MINIMUM_COUNT
from .floors import FlooredGaussians
from .matrices import MIN_RELATIVE_VARIANCE, add_to_variances, diagonals
from .structures import STRUCTURES

# A group does not borrow a pooled variance that is over this many times its variance, since
# the borrowed row would then outweigh the group's rows.
_MAX_POOLED_VARIANCE_RATIO = 100


def fit_groups(family: FlooredGaussians, sample: Sample, labels: Array) -> Array:
    """Return a stack of starts, of shape (n_starts, family.size), from labelled rows.

    ``labels`` has the shape (n_starts, n_rows), and a row with the label -1 is left out. Each
    component gets about its group's share, mean and covariance, in standardised coordinates.
    Each group borrows a row's worth of the pooled variances, so that none is singular. An empty
    group is placed on the first row.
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
