"""Varied partitions of a sample, and the starts that a family makes of them.

A method calls ``varied_starts`` before its search. No one metric shows every kind of cluster,
so k-means is run on several views of the rows. None of them depends on the columns' units.
"""

from functools import cached_property

import numpy as np

from .._data.sample import Sample
from .._data.scaling import MAX_COLUMNS_FOR_MATRIX
from .._engine.runs import EMOptions
from .._engine.workers import SERIAL, Workers
from .._families.protocols import Searchable
from .._typing import Array
from .cuts import MAX_AXES, best_cuts, principal_axes
from .schedule import Schedule
from .start_kernels import (
    BALL_AT_CENTER,
    BALL_AT_RANDOM_ROW,
    EVEN_CUTS,
    K_MEANS,
    K_MEANS_WITH_SWAPS,
    RANDOM_CUTS,
    SEEDS,
    cut,
)

# The kinds of start, taken in turn, each with the attribute of ``_Views`` that it cuts.
# A search that can afford only a few takes the first. With one feature, k-means keeps finding
# the same groups.
_FOR_ONE_FEATURE = [
    (kind, "scaled")
    for kind in (
        K_MEANS_WITH_SWAPS,
        BALL_AT_CENTER,
        RANDOM_CUTS,
        BALL_AT_RANDOM_ROW,
        EVEN_CUTS,
        SEEDS,
        BALL_AT_RANDOM_ROW,
        K_MEANS,
        BALL_AT_RANDOM_ROW,
        SEEDS,
    )
]
_FOR_SEVERAL_FEATURES = [
    (K_MEANS_WITH_SWAPS, "condensed"),
    (K_MEANS_WITH_SWAPS, "sharpened"),
    (K_MEANS_WITH_SWAPS, "leading"),
    (K_MEANS, "whitened"),
    (BALL_AT_CENTER, "scaled"),
    (K_MEANS_WITH_SWAPS, "half_whitened"),
    (K_MEANS, "sharpened"),
    (RANDOM_CUTS, "scaled"),
    (K_MEANS, "whitened"),
    (K_MEANS_WITH_SWAPS, "standardized"),
    (BALL_AT_RANDOM_ROW, "scaled"),
    (K_MEANS, "half_whitened"),
    (EVEN_CUTS, "scaled"),
    (K_MEANS, "whitened"),
    (SEEDS, "standardized"),
]
# Shares of a feature's variance that its best cut leaves within the groups. A Gaussian leaves
# 0.36, and by chance seldom under the first of these. Any number of groups in a row leaves at
# most the second.
_WITHIN_BY_CHANCE, _WITHIN_IF_GROUPED = 0.31, 0.25
_MAX_STRETCH = 9.0  # of a grouped feature; lets one stand out among a hundred
_SPARE_AXES = 4  # principal components that are kept beyond one for each group
_MAX_TRIES = 3  # of k-means for one start, where EM cannot afford a start for each
# Rows times features times groups that one task may cut, so that Ctrl-C is noticed.
_WORK_PER_TASK = 4_000_000


class _Views:
    """One set of rows in several metrics, each computed when it is first used.

    Every view is transposed, with shape (n_dimensions, n_rows). ``scaled`` is the rows as
    they were given, and the other views are centred. ``floor`` is each feature's least
    meaningful variance.
    """

    def __init__(self, rows: Array, weights: Array, floor: Array, n_groups: int) -> None:
        self.scaled, self._weights = rows, weights / weights.sum()
        self._floor, self._n_groups = floor, n_groups

    @cached_property
    def _centred(self) -> Array:
        return self.scaled - (self.scaled @ self._weights)[:, None]

    def _condensed(self, rows: Array) -> Array:
        """Return centred ``rows`` projected on a few more principal axes than there are groups.

        That leaves most noise out. ``rows`` is transposed, shape (n_features, n_rows), and the
        result has shape (n_axes, n_rows). Rows that have no more features than that are
        returned as they are.
        """
        n_axes = self._n_groups + _SPARE_AXES
        if len(rows) <= n_axes:
            return rows
        return principal_axes(rows, self._weights, n_axes)[1] @ rows

    @cached_property
    def condensed(self) -> Array:
        """The centred rows, reduced to a few more principal components than groups.

        The shape is (n_axes, n_rows).
        """
        return self._condensed(self._centred)

    @cached_property
    def standardized(self) -> Array:
        """The rows, centred and scaled to variance 1, shape (n_features, n_rows).

        Far rows count for less here than in the rows as they were given.
        """
        variances = self._centred**2 @ self._weights + self._floor + 1e-300
        return self._centred / np.sqrt(variances)[:, None]

    @cached_property
    def sharpened(self) -> Array:
        """The leading principal components, after stretching the features that show groups.

        The shape is (n_axes, n_rows). Standardising shrinks just the features that show groups,
        until chance among many others outweighs them.
        """
        within = best_cuts(self._centred, self._weights, self._floor).within
        powers = np.clip(
            (_WITHIN_BY_CHANCE - within) / (_WITHIN_BY_CHANCE - _WITHIN_IF_GROUPED), 0, 1
        )
        return self._condensed(self.standardized * (_MAX_STRETCH**powers)[:, None])

    @cached_property
    def _principal_components(self) -> tuple[Array, Array]:
        """The standardised rows' top principal components and their variances, least first.

        The shapes are (n_axes, n_rows) and (n_axes,). The variances are kept above 0.
        """
        rows, n_axes = self.standardized, max(self._n_groups, MAX_AXES)
        variances, axes = principal_axes(rows, self._weights, n_axes)
        return axes @ rows, np.maximum(variances, 1e-10 * variances[-1] + 1e-300)

    @cached_property
    def whitened(self) -> Array:
        """The principal components with variances of 1, for long clusters side by side.

        The shape is (n_axes, n_rows).
        """
        rows, variances = self._principal_components
        return rows / np.sqrt(variances)[:, None]

    @cached_property
    def half_whitened(self) -> Array:
        """The principal components, each divided by the fourth root of its variance.

        The shape is (n_axes, n_rows).
        """
        rows, variances = self._principal_components
        return rows / (variances**0.25)[:, None]

    @cached_property
    def leading(self) -> Array:
        """The principal components with the largest variances, at most one for each group.

        The shape is (n_axes, n_rows).
        """
        return self._principal_components[0][-self._n_groups :]


def whiten(rows: Array, weights: Array) -> Array:
    """Return the rows centred, rotated and scaled to have the identity as their covariance.

    ``rows`` is transposed, with shape (n_features, n_rows), and the result (n_axes, n_rows),
    with fewer axes than features if the rows are fewer. With over ``MAX_COLUMNS_FOR_MATRIX``
    features, each is only centred and scaled to variance 1.
    """
    views = _Views(rows, weights, np.zeros(len(rows)), len(rows))
    return views.standardized if len(rows) > MAX_COLUMNS_FOR_MATRIX else views.whitened


def varied_starts(
    family: Searchable, sample: Sample, options: EMOptions, rng: np.random.Generator
) -> Array:
    """Return a stack of starts made from varied partitions, shape (n_starts, size).

    There are ``options.n_init`` starts, or as many as the search can afford, and some may be
    equal. One component gets a single start.
    """
    schedule = Schedule(family, sample, options.n_init)
    rows, n_axes = schedule.first_rows, family.n_components + _SPARE_AXES
    n_partitions = schedule.n_partitions(min(n_axes, family.n_features))
    n_starts = min(schedule.n_starts(options.n_init), n_partitions)
    points, floors = family.embedding(rows)
    labels = partitions(
        points,
        rows.counts,
        family.n_components,
        n_starts,
        rng,
        n_tries=min(n_partitions // n_starts, _MAX_TRIES),
        workers=options.workers,
        floor=floors,
    )
    # Numbered by their first rows, equal partitions give equal starts, which run as one.
    first_seen: dict[bytes, int] = {}
    for labelling in labels:
        first_rows = (labelling == np.arange(family.n_components)[:, None]).argmax(axis=1)
        labelling[:] = first_rows.argsort(kind="stable").argsort()[labelling]
    order = [
        first_seen.setdefault(labelling.tobytes(), i) for i, labelling in enumerate(labels)
    ]
    distinct, inverse = np.unique(order, return_inverse=True)
    return family.from_labels(rows, labels[distinct])[inverse]


def partitions(
    rows: Array,
    weights: Array,
    n_groups: int,
    n_starts: int,
    rng: np.random.Generator,
    kind: int | None = None,
    workers: Workers = SERIAL,
    floor: Array | float = 0.0,
    n_tries: int = 1,
) -> Array:
    """Return labels that partition the rows in varied ways, shape (n_starts, n_rows).

    For one group the result is all zeros, with shape (1, n_rows).

    Parameters
    ----------
    rows : array of shape (n_features, n_rows)
        The rows, transposed.
    weights : array of shape (n_rows,)
    kind : int or None
        One way of partitioning for every start, such as ``K_MEANS``, on the rows as given.
        With None, several ways and several rescalings of the rows are taken in turn.
    floor : float or array of shape (n_features,)
        Each feature's least meaningful variance.
    n_tries : int
        Each start is the one of this many tries that has the least sum of squares.
    """
    if n_groups == 1:
        return np.zeros((1, weights.size), np.int32)
    cycle = _FOR_ONE_FEATURE if len(rows) == 1 else _FOR_SEVERAL_FEATURES
    cycle = cycle if kind is None else [(kind, "scaled")]
    n_cuts = n_starts * n_tries
    kinds, names = zip(*(cycle[i // n_tries % len(cycle)] for i in range(n_cuts)))
    views = _Views(rows, weights, floor * np.ones(len(rows)), n_groups)
    uniforms = rng.random((n_cuts, n_groups, 6))
    size, tasks = max(1, _WORK_PER_TASK // (rows.size * n_groups)), []
    for name in dict.fromkeys(names):
        view = np.ascontiguousarray(getattr(views, name))
        starts = [i for i, view_name in enumerate(names) if view_name == name]
        tasks += [
            (view, starts[first : first + size]) for first in range(0, len(starts), size)
        ]
    labels, costs = np.empty((n_cuts, weights.size), np.int32), np.empty(n_cuts)

    def run(task: tuple[Array, list[int]]) -> None:
        """Fill in ``labels`` and ``costs`` for some of the partitions.

        ``task`` has the rescaled rows, transposed to (n_axes, n_rows), and the indices of the
        partitions to make of them.
        """
        view, starts = task
        out = np.zeros((len(starts) + 1, weights.size), np.int32)
        work = np.empty((3, weights.size))
        centers, sums = np.empty((n_groups, len(view))), np.empty((n_groups, len(view) + 2))
        task_kinds, task_costs = np.array([kinds[i] for i in starts]), np.zeros(len(starts))
        cut(
            view,
            weights,
            task_kinds,
            uniforms[starts],
            out,
            task_costs,
            centers,
            sums,
            work,
        )
        labels[starts], costs[starts] = out[:-1], task_costs

    workers.on_threads(run, tasks)
    best_tries = costs.reshape(n_starts, n_tries).argmin(axis=1)
    return labels[n_tries * np.arange(n_starts) + best_tries]


def classic_partitions(
    name: str,
    rows: Array,
    weights: Array,
    n_groups: int,
    n_starts: int,
    rng: np.random.Generator,
) -> Array:
    """Return labels for one of scikit-learn's four ``init_params``, shape (n_starts, n_rows).

    ``name`` is "random", "random_from_data", "kmeans" or "k-means++". ``rows`` is transposed,
    with shape (n_features, n_rows), and distances are taken in its coordinates. For one group,
    the last two names give a single labelling.
    """
    if name == "random":
        return rng.integers(n_groups, size=(n_starts, weights.size))
    if name == "random_from_data":
        chances, repeat = weights / weights.sum(), weights.size < n_groups
        picks = (
            rng.choice(weights.size, n_groups, repeat, chances) for _ in range(n_starts)
        )
        return np.array([nearest(rows, rows[:, each].T) for each in picks])
    return partitions(
        rows, weights, n_groups, n_starts, rng, K_MEANS if name == "kmeans" else SEEDS
    )


def nearest(rows: Array, centers: Array) -> Array:
    """Return the index of the nearest centre to each row, shape (n_rows,).

    ``rows`` is transposed, with shape (n_features, n_rows), and ``centers``
    (n_centers, n_features).
    """
    return np.argmin([((rows.T - center) ** 2).sum(axis=1) for center in centers], axis=0)
