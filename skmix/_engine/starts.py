"""Varied partitions of a sample, from which a family makes its starting points."""

import numpy as np

from .compiler import Array
from .partition_kernels import (
    CORE,
    EVEN_CUTS,
    K_MEANS,
    KNOT,
    RANDOM_CUTS,
    SEEDS,
    SWAPPED,
    WHITENED,
    cut,
)

# The kinds of start, taken in turn. On a line, k-means keeps finding the same groups.
_ON_A_LINE = [
    SWAPPED,
    CORE,
    RANDOM_CUTS,
    KNOT,
    EVEN_CUTS,
    SEEDS,
    KNOT,
    K_MEANS,
    KNOT,
    SEEDS,
]
_IN_SPACE = [SWAPPED, WHITENED, CORE, SWAPPED, RANDOM_CUTS, EVEN_CUTS, KNOT, K_MEANS]
_IN_SPACE += [WHITENED, SEEDS]


def partitions(
    rows: Array,
    weights: Array,
    n_groups: int,
    n_starts: int,
    rng: np.random.Generator,
    kind: int | None = None,
) -> Array:
    """Labels of shape (n_starts, n_rows) for rows stored as columns; all of one ``kind``
    if that is given."""
    if n_groups == 1:
        return np.zeros((1, weights.size), np.int32)
    cycle = [kind] if kind is not None else _ON_A_LINE if len(rows) == 1 else _IN_SPACE
    kinds = np.array([cycle[i % len(cycle)] for i in range(n_starts)])
    rows = np.ascontiguousarray(rows)
    whitened = whiten(rows, weights) if WHITENED in cycle else rows
    labels = np.zeros((n_starts + 1, weights.size), np.int32)
    cut(rows, whitened, weights, kinds, rng.random((n_starts, n_groups, 6)), labels)
    return labels[:-1]


def whiten(rows: Array, weights: Array) -> Array:
    """Rows, stored as columns, turned and stretched to have covariance 1."""
    centred = rows - (rows @ weights / weights.sum())[:, None]
    variances, axes = np.linalg.eigh((centred * weights) @ centred.T / weights.sum())
    variances = np.maximum(variances, 1e-10 * variances[-1] + 1e-300)
    return (axes / np.sqrt(variances)).T @ rows
