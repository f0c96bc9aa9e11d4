"""Compiled ways of partitioning rows into groups, which ``starts.partitions`` runs by ``cut``.

Throughout, ``rows`` is transposed, with shape (n_features, n_rows), ``weights`` has shape
(n_rows,), and ``work`` is scratch space of shape (3, n_rows). Random numbers are drawn
beforehand and passed in as ``uniforms``.
"""

import math

import numpy as np

from .._compiled.arrays import view
from .._compiled.compiler import helper, kernel
from .._compiled.vectors import WIDTH, broadcast, load, store
from .._typing import Array

# The kinds of partition:
#   K_MEANS             greedy k-means++ seeds, and then Lloyd's steps
#   K_MEANS_WITH_SWAPS  k-means, and then merges and splits for as long as they lower its cost
#   SEEDS               each row goes to the nearest of plain k-means++ seeds
#   EVEN_CUTS           groups of equal weight along the first feature
#   RANDOM_CUTS         cuts at the values of random rows, along one random feature
#   BALL_AT_CENTER      k-means with one group too few, and a ball at one group's centre
#   BALL_AT_RANDOM_ROW  k-means with one group too few, and a ball around a random row
# The last two give groups that differ in spread. ``cut`` relies on their being last.
(
    K_MEANS,
    K_MEANS_WITH_SWAPS,
    SEEDS,
    EVEN_CUTS,
    RANDOM_CUTS,
    BALL_AT_CENTER,
    BALL_AT_RANDOM_ROW,
) = range(7)
_LLOYD_STEPS = 10  # the most steps in one run of k-means


@helper
def _draw_index(chances: Array, uniform: float) -> int:
    """Return an index drawn in proportion to ``chances``, given a ``uniform`` from [0, 1)."""
    total = 0.0
    for i in range(chances.size):
        total += chances[i]
    total *= uniform
    for i in range(chances.size):
        total -= chances[i]
        if total < 0:
            return i
    return chances.size - 1


@helper
def _squared_distances(rows: Array, center: Array, out: Array) -> None:
    """Write to ``out`` the squared Euclidean distance from ``center`` to each row.

    ``rows`` is transposed, with shape (n_features, n_rows), ``center`` (n_features,) and
    ``out`` (n_rows,).
    """
    n_vectorized = out.size // WIDTH * WIDTH
    for i in range(0, n_vectorized, WIDTH):
        total = broadcast(0.0)
        for f in range(rows.shape[0]):
            difference = load(rows, (f, i)) - center[f]
            total += difference * difference
        store(out, i, total)
    for i in range(n_vectorized, out.size):
        out[i] = 0.0
        for f in range(rows.shape[0]):
            out[i] += (rows[f, i] - center[f]) ** 2


@helper
def _take_row(rows: Array, index: int, center: Array) -> None:
    """Copy one row into ``center``, from the transposed ``rows``, (n_features, n_rows)."""
    for f in range(center.size):
        center[f] = rows[f, index]


@helper
def _kmeans_plusplus(
    rows: Array, weights: Array, centers: Array, uniforms: Array, n_tries: int, work: Array
) -> None:
    """Write greedy k-means++ seeds to ``centers``, of shape (n_groups, n_features).

    Each centre after the first is the one of ``n_tries`` draws that leaves the least weighted
    sum of squares. Draw t for centre j uses ``uniforms[j, t]``. ``rows`` is transposed, shape
    (n_features, n_rows). ``work`` is scratch space of shape (3, n_rows).
    """
    n_rows = weights.size
    nearest, chances, trial = work[0], work[1], work[2]
    for j in range(centers.shape[0]):
        for i in range(n_rows):
            chances[i] = weights[i] * (nearest[i] if j else 1.0)
        min_cost, chosen = np.inf, 0
        for t in range(n_tries if j else 1):
            index = _draw_index(chances, uniforms[j, t])
            _take_row(rows, index, centers[j])
            _squared_distances(rows, centers[j], trial)
            cost = 0.0
            for i in range(n_rows if j else 0):
                cost += weights[i] * min(nearest[i], trial[i])
            if cost < min_cost:
                min_cost, chosen = cost, index
        _take_row(rows, chosen, centers[j])
        _squared_distances(rows, centers[j], trial)
        for i in range(n_rows):
            nearest[i] = min(nearest[i], trial[i]) if j else trial[i]


@helper
def _lloyd(
    rows: Array,
    weights: Array,
    centers: Array,
    labels: Array,
    sums: Array,
    max_steps: int,
    work: Array,
) -> float:
    """Return the weighted sum of squares after up to ``max_steps`` of Lloyd's k-means.

    The steps stop early once the sum hardly falls. With ``max_steps=0``, the rows are only
    assigned to their nearest centres. ``rows`` is transposed, shape (n_features, n_rows).
    ``work`` is scratch space of shape (3, n_rows).

    Parameters
    ----------
    centers : array of shape (n_groups, n_features)
        Refined in place.
    labels : array of shape (n_rows,)
        Gets the index of each row's nearest centre.
    sums : array with n_features + 2 entries for each group
        Gets the weighted sum of the group's rows, then its weight, and then its part of the
        sum of squares.
    """
    n_rows, (n_groups, n_features) = weights.size, centers.shape
    nearest, trial = work[0], work[1]
    cost = np.inf
    for step in range(max_steps + 1):
        for j in range(n_groups):
            _squared_distances(rows, centers[j], trial)
            for i in range(n_rows):
                # The margin keeps a row midway between two centres on one side,
                # whatever the units.
                closer = j == 0 or trial[i] < nearest[i] * (1 - 1e-9)
                labels[i] = j if closer else labels[i]
                nearest[i] = trial[i] if closer else nearest[i]
            for f in range(n_features + 2):
                sums[j, f] = 0.0
        last_cost, cost = cost, 0.0
        for i in range(n_rows):
            cost += weights[i] * nearest[i]
            sums[labels[i], n_features] += weights[i]
            sums[labels[i], n_features + 1] += weights[i] * nearest[i]
            for f in range(n_features):
                sums[labels[i], f] += weights[i] * rows[f, i]
        if step == max_steps or cost >= (1 - 0.005 / n_features) * last_cost:
            break
        for j in range(n_groups):
            for f in range(n_features if sums[j, n_features] > 0 else 0):
                centers[j, f] = sums[j, f] / sums[j, n_features]
    return cost


@helper
def _merge_and_split(
    rows: Array, weights: Array, centers: Array, labels: Array, sums: Array, work: Array
) -> None:
    """Move ``centers`` in place, to merge the two closest groups and split the costliest other.

    Lloyd's steps cannot do that. Closeness is by Ward's criterion, and cost is the sum of
    squares. The freed centre is put just beside that of the costliest group, toward its
    farthest row. ``rows`` is transposed, shape (n_features, n_rows). ``labels`` has each row's
    group, and ``sums`` each group's weighted sum of rows, then its weight, and then its sum of
    squares.
    """
    n_groups, n_features = centers.shape
    min_loss, kept, freed = np.inf, 0, 1
    for a in range(n_groups):
        for b in range(a):
            distance = 0.0
            for f in range(n_features):
                distance += (centers[a, f] - centers[b, f]) ** 2
            loss = (
                distance
                * sums[a, n_features]
                * sums[b, n_features]
                / (sums[a, n_features] + sums[b, n_features] + 1e-300)
            )
            if loss < min_loss:
                min_loss, kept, freed = loss, a, b
    largest, costliest = -1.0, 0
    for j in range(n_groups):
        if j != kept and j != freed and sums[j, n_features + 1] > largest:
            largest, costliest = sums[j, n_features + 1], j
    largest, farthest, distances = -1.0, 0, work[0]
    _squared_distances(rows, centers[costliest], distances)
    for i in range(weights.size):
        if labels[i] == costliest and distances[i] > largest:
            largest, farthest = distances[i], i
    for f in range(n_features):
        size = sums[kept, n_features] + sums[freed, n_features] + 1e-300
        centers[kept, f] = (sums[kept, f] + sums[freed, f]) / size
        offset = 1e-3 * (rows[f, farthest] - centers[costliest, f])
        centers[freed, f] = centers[costliest, f] + offset


@helper
def _cut_evenly(weights: Array, n_groups: int, labels: Array) -> None:
    """Write to ``labels`` consecutive groups of about equal weight.

    A sample's rows are sorted by the first feature, so the cuts are at its quantiles.
    """
    total, below = 0.0, 0.0
    for i in range(weights.size):
        total += weights[i]
    for i in range(weights.size):
        labels[i] = min(n_groups - 1, int(n_groups * (below + 0.4999 * weights[i]) / total))
        below += weights[i]


@helper
def _split_off_ball(
    rows: Array,
    weights: Array,
    centers: Array,
    labels: Array,
    uniforms: Array,
    around_a_row: bool,
    work: Array,
) -> None:
    """Relabel in place a random ball of one group's rows as the new group ``len(centers)``.

    The group is that of a row drawn by weight. If ``around_a_row``, the ball is centred on that
    row, which overwrites the group's entry in ``centers``, and its radius is the least distance
    to four random rows of the group. Otherwise it is centred on the group's centre, and two
    rows are drawn. ``uniforms`` has at least 5 numbers. ``rows`` is transposed, shape
    (n_features, n_rows).
    """
    distances, chances = work[0], work[1]
    index = _draw_index(weights, uniforms[0])
    group = labels[index]
    if around_a_row:
        _take_row(rows, index, centers[group])
    _squared_distances(rows, centers[group], distances)
    for i in range(weights.size):
        chances[i] = weights[i] if labels[i] == group and distances[i] > 0 else 0.0
    radius = np.inf
    for t in range(1, 5 if around_a_row else 3):
        radius = min(radius, distances[_draw_index(chances, uniforms[t])])
    for i in range(weights.size):
        if labels[i] == group and distances[i] <= radius * (1 + 1e-9):
            labels[i] = centers.shape[0]


@kernel
def cut(
    rows: Array,
    weights: Array,
    kinds: Array,
    uniforms: Array,
    out: Array,
    costs: Array,
    room_for_centers: Array,
    sums: Array,
    work: Array,
) -> None:
    """Write to ``out`` one partition of the rows for each entry of ``kinds``.

    Parameters
    ----------
    rows : array of shape (n_features, n_rows)
        The rows, transposed.
    weights : array of shape (n_rows,)
    kinds : array of shape (n_starts,)
        How to make each partition: ``K_MEANS``, ``SEEDS`` and so on.
    uniforms : array of shape (n_starts, n_groups, at least 5)
        Random numbers from [0, 1).
    out : array of shape (n_starts + 1, n_rows)
        Must be zero on entry. ``out[s]`` gets the labels of start s, and ``out[-1]`` is
        scratch space.
    costs : array of shape (n_starts,)
        Gets the sum of squares of k-means. ``EVEN_CUTS`` and ``RANDOM_CUTS`` leave it alone.
    room_for_centers, sums, work : arrays
        Scratch space, of shapes (n_groups, n_features), (n_groups, n_features + 2) and
        (3, n_rows).
    """
    (n_features, n_rows), n_groups = rows.shape, uniforms.shape[1]
    swapped = out[kinds.size]
    for s in range(kinds.size):
        kind, labels, last_uniforms = kinds[s], out[s], uniforms[s, n_groups - 1]
        if kind == EVEN_CUTS:
            _cut_evenly(weights, n_groups, labels)
        elif kind == RANDOM_CUTS:
            f = int(last_uniforms[0] * n_features)
            for j in range(n_groups - 1):
                level = rows[f, _draw_index(weights, uniforms[s, j, 0])]
                for i in range(n_rows):
                    labels[i] += rows[f, i] > level
        else:
            centers = view(
                room_for_centers, 0, (n_groups - (kind >= BALL_AT_CENTER), n_features)
            )
            n_tries = (
                1 if kind == SEEDS else min(2 + int(math.log(n_groups)), uniforms.shape[2])
            )
            _kmeans_plusplus(rows, weights, centers, uniforms[s], n_tries, work)
            steps = 0 if kind == SEEDS else _LLOYD_STEPS
            cost = _lloyd(rows, weights, centers, labels, sums, steps, work)
            if kind == K_MEANS_WITH_SWAPS and n_groups > 2:
                for _ in range(n_groups // 2):
                    _merge_and_split(rows, weights, centers, labels, sums, work)
                    new_cost = _lloyd(rows, weights, centers, swapped, sums, steps, work)
                    if new_cost >= (1 - 1e-6) * cost:
                        break
                    cost = new_cost
                    for i in range(n_rows):
                        labels[i] = swapped[i]
            costs[s] = cost
            if kind >= BALL_AT_CENTER:
                _split_off_ball(
                    rows,
                    weights,
                    centers,
                    labels,
                    last_uniforms,
                    kind == BALL_AT_RANDOM_ROW,
                    work,
                )
