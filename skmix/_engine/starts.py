"""Varied partitions of a sample, from which a family makes its starts.

No one metric shows every kind of cluster, so k-means is run on several views of the rows.
None of them depends on the columns' units.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.scaling import WIDE
from .._typing import Array
from .start_kernels import CORE, EVEN_CUTS, K_MEANS, KNOT, RANDOM_CUTS, SEEDS, SWAPPED, cut
from .workers import SERIAL, Workers

# The kinds of start, taken in turn, each with the attribute of ``_Views`` that it cuts.
# On a line, k-means keeps finding the same groups.
_ON_A_LINE = [
    (kind, "scaled")
    for kind in (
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
    )
]
_IN_SPACE = [
    (SWAPPED, "scaled"),
    (SWAPPED, "sharpened"),
    (K_MEANS, "whitened"),
    (SWAPPED, "leading"),
    (CORE, "scaled"),
    (SWAPPED, "half_whitened"),
    (K_MEANS, "sharpened"),
    (RANDOM_CUTS, "scaled"),
    (K_MEANS, "whitened"),
    (SWAPPED, "standardized"),
    (KNOT, "scaled"),
    (K_MEANS, "half_whitened"),
    (EVEN_CUTS, "scaled"),
    (K_MEANS, "whitened"),
    (SEEDS, "standardized"),
]
# The best cut of a Gaussian leaves 0.36 of its variance, and by chance seldom under the first
# of these. That of any number of groups in a row leaves at most the second.
_MAYBE_CUT, _PLAINLY_CUT = 0.31, 0.25
_STRETCH = 9.0  # lets one feature stand out among a hundred
# Rows times features times groups that one task may cut, so that Ctrl-C is noticed.
_WORK_PER_TASK = 4_000_000


class Cuts(NamedTuple):
    """For each line of values, the cut into two groups with the least sum of squares."""

    levels: Array  # the greatest value of the lower group
    shares: Array  # the lower group's share of the weight
    within: Array  # the variance within the groups, over that of the whole line


def best_cuts(lines: Array, weights: Array, floor: Array | float) -> Cuts:
    """Cut centred lines of two or more values. No variance counts as less than ``floor``."""
    order, each = np.argsort(lines, axis=1), np.arange(len(lines))
    values, shares = lines[each[:, None], order], weights[order] / weights.sum()
    moments = shares * values
    variances = (moments * values).sum(axis=1)
    below = shares.cumsum(axis=1)[:, :-1].clip(1e-15, 1 - 1e-15)
    between = moments.cumsum(axis=1)[:, :-1] ** 2 / (below * (1 - below))
    best = between.argmax(axis=1)
    least = np.maximum(floor, 1e-12 * variances) + 1e-300
    within = np.maximum(variances - between[each, best], least) / np.maximum(
        variances, least
    )
    return Cuts(values[each, best], below[each, best], within)


def stretches(within: Array) -> Array:
    """How far to stretch standardised features, given the ``within`` of their best cuts."""
    return _STRETCH ** np.clip((_MAYBE_CUT - within) / (_MAYBE_CUT - _PLAINLY_CUT), 0, 1)


class _Views:
    """The same rows, stored as columns, in several metrics."""

    def __init__(
        self, rows: Array, weights: Array, floor: Array | float, n_groups: int
    ) -> None:
        self.scaled, self._weights = rows, weights
        self._floor, self._n_groups = floor, n_groups

    @cached_property
    def _centred(self) -> tuple[Array, Array]:
        shares = self._weights / self._weights.sum()
        centred = self.scaled - (self.scaled @ shares)[:, None]
        return centred, centred**2 @ shares + self._floor + 1e-300

    @cached_property
    def standardized(self) -> Array:
        """With variances of 1, so that far rows count for less than in ``scaled``."""
        centred, variances = self._centred
        return centred / np.sqrt(variances)[:, None]

    @cached_property
    def sharpened(self) -> Array:
        """Stretched along the features that fall into groups on their own.

        Standardising shrinks just those, until chance among many others outweighs them.
        """
        if len(self._weights) < 2:
            return self.standardized
        within = best_cuts(self._centred[0], self._weights, self._floor).within
        return self.standardized * stretches(within)[:, None]

    @cached_property
    def _components(self) -> tuple[Array, Array]:
        """The principal components and their variances, least first."""
        rows = self.standardized
        if len(rows) > WIDE:
            return rows, np.ones(len(rows))
        variances, axes = np.linalg.eigh(
            rows * self._weights @ rows.T / self._weights.sum()
        )
        return axes.T @ rows, np.maximum(variances, 1e-10 * variances[-1] + 1e-300)

    @cached_property
    def whitened(self) -> Array:
        """For long clusters that lie side by side."""
        rows, variances = self._components
        return rows / np.sqrt(variances)[:, None]

    @cached_property
    def half_whitened(self) -> Array:
        rows, variances = self._components
        return rows / (variances**0.25)[:, None]

    @cached_property
    def leading(self) -> Array:
        """As many principal components as there are groups, which leaves most noise out."""
        rows = self._components[0]
        return rows if len(rows) > WIDE else rows[-self._n_groups :]


def whiten(rows: Array, weights: Array) -> Array:
    """Rows, stored as columns, turned and stretched to have covariance 1, if not wide."""
    return _Views(rows, weights, 0.0, 1).whitened


def partitions(
    rows: Array,
    weights: Array,
    n_groups: int,
    n_starts: int,
    rng: np.random.Generator,
    kind: int | None = None,
    workers: Workers = SERIAL,
    floor: Array | float = 0.0,
) -> Array:
    """Labels of shape (n_starts, n_rows) for rows stored as columns.

    The starts are all of one ``kind`` if that is given. ``floor`` is each feature's least
    meaningful variance.
    """
    if n_groups == 1:
        return np.zeros((1, weights.size), np.int32)
    cycle = _ON_A_LINE if len(rows) == 1 else _IN_SPACE
    cycle = cycle if kind is None else [(kind, "scaled")]
    kinds, names = zip(*(cycle[i % len(cycle)] for i in range(n_starts)))
    views = _Views(rows, weights, floor, n_groups)
    uniforms = rng.random((n_starts, n_groups, 6))
    size, tasks = max(1, _WORK_PER_TASK // (rows.size * n_groups)), []
    for name in dict.fromkeys(names):
        view = np.ascontiguousarray(getattr(views, name))
        starts = [i for i, own in enumerate(names) if own == name]
        tasks += [
            (view, starts[first : first + size]) for first in range(0, len(starts), size)
        ]
    labels = np.empty((n_starts, weights.size), np.int32)

    def run(task: tuple[Array, list[int]]) -> None:
        view, starts = task
        out = np.zeros((len(starts) + 1, weights.size), np.int32)
        work = np.empty((3, weights.size))
        centers, sums = np.empty((n_groups, len(view))), np.empty((n_groups, len(view) + 2))
        own_kinds = np.array([kinds[i] for i in starts])
        cut(view, weights, own_kinds, uniforms[starts], out, centers, sums, work)
        labels[starts] = out[:-1]

    workers.on_threads(run, tasks)
    return labels


def classic_partitions(
    name: str,
    rows: Array,
    weights: Array,
    n_groups: int,
    n_starts: int,
    rng: np.random.Generator,
) -> Array:
    """Labels for starts of one of scikit-learn's four kinds, in the scaled columns."""
    if name == "random":
        return rng.integers(n_groups, size=(n_starts, weights.size))
    if name == "random_from_data":
        shares, repeat = weights / weights.sum(), weights.size < n_groups
        picks = (
            rng.choice(weights.size, n_groups, repeat, shares) for _ in range(n_starts)
        )
        return np.array([nearest(rows, rows[:, each].T) for each in picks])
    return partitions(
        rows, weights, n_groups, n_starts, rng, K_MEANS if name == "kmeans" else SEEDS
    )


def nearest(rows: Array, centers: Array) -> Array:
    """For rows stored as columns, which line of ``centers`` is nearest."""
    return np.argmin([((rows.T - center) ** 2).sum(axis=1) for center in centers], axis=0)
