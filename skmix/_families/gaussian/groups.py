"""Starting parameters from groups of rows."""

from dataclasses import replace

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import group_moments
from ..._typing import Array
from ..degeneracy import MINIMUM_COUNT
from .floors import FlooredGaussians
from .matrices import CONDITION, add_to_variances, diagonals
from .structures import STRUCTURES

# A pooled variance so many times a group's own is not borrowed: it would swamp the group.
_SWAMPS = 100


def fit_groups(family: FlooredGaussians, sample: Sample, labels: Array) -> Array:
    """A start for each labelling of the rows.

    Each group borrows a row's worth of the pooled variances, so that none is singular.
    """
    margins = family if family.diagonal else replace(family, structure=STRUCTURES["diag"])
    about_zero = np.zeros((len(labels), margins.size))
    counts, sums, _ = margins.split(group_moments(margins, sample, about_zero, labels))
    starts = np.zeros((len(labels), family.size))
    weights, means, covariances = family.split(starts)
    means[:] = sample.rows_transposed[:, 0]
    np.divide(sums, counts[..., None], out=means, where=counts[..., None] > 0)

    squares = family.split(group_moments(family, sample, starts, labels)).covariances
    totals, own = counts.sum(axis=1, keepdims=True), diagonals(squares)
    pooled = own.sum(axis=1, keepdims=True) / totals[..., None]
    sizes = counts[..., None] + 1
    measured = (sizes > MINIMUM_COUNT) & (own > sizes * family.floor)
    pooled = np.where(measured & (pooled > _SWAMPS * own / sizes), own / sizes, pooled)
    borrowed = pooled + 1e3 * CONDITION * own + family.floor * sizes
    weights[:] = (counts + 0.5) / (totals + family.n_components / 2)
    np.divide(add_to_variances(squares, borrowed), sizes[..., None], out=covariances)
    return starts
