"""Varied partitions of a sample, from which a family makes its starting points."""

import numpy as np

from .._data.scaling import WIDE
from .._typing import Array
from .start_kernels import (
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
from .workers import SERIAL, Workers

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


# Rows times features times groups that one task may cut, so that Ctrl-C is noticed.
_WORK_PER_TASK = 4_000_000


def partitions(
    rows: Array,
    weights: Array,
    n_groups: int,
    n_starts: int,
    rng: np.random.Generator,
    kind: int | None = None,
    workers: Workers = SERIAL,
) -> Array:
    """Labels of shape (n_starts, n_rows) for rows stored as columns.

    The starts are all of one ``kind`` if that is given.
    """
    if n_groups == 1:
        return np.zeros((1, weights.size), np.int32)
    cycle = [kind] if kind is not None else _ON_A_LINE if len(rows) == 1 else _IN_SPACE
    kinds = np.array([cycle[i % len(cycle)] for i in range(n_starts)])
    rows, uniforms = np.ascontiguousarray(rows), rng.random((n_starts, n_groups, 6))
    whitened = whiten(rows, weights) if WHITENED in cycle else rows
    size = max(1, _WORK_PER_TASK // (rows.size * n_groups))

    def task(first: int) -> Array:
        part = slice(first, first + size)
        labels = np.zeros((kinds[part].size + 1, weights.size), np.int32)
        centers, sums = np.empty((n_groups, len(rows))), np.empty((n_groups, len(rows) + 2))
        work = np.empty((3, weights.size))
        cut(
            rows,
            whitened,
            weights,
            kinds[part],
            uniforms[part],
            labels,
            centers,
            sums,
            work,
        )
        return labels[:-1]

    return np.concatenate(workers.on_threads(task, range(0, n_starts, size)))


def whiten(rows: Array, weights: Array) -> Array:
    """Rows, stored as columns, turned and stretched to have covariance 1, if not wide."""
    if len(rows) > WIDE:
        return rows
    centred = rows - (rows @ weights / weights.sum())[:, None]
    variances, axes = np.linalg.eigh((centred * weights) @ centred.T / weights.sum())
    variances = np.maximum(variances, 1e-10 * variances[-1] + 1e-300)
    return (axes / np.sqrt(variances)).T @ rows
