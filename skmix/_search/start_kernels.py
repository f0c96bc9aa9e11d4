"""Compiled ways of cutting rows into groups. Rows are stored as columns.

Throughout, ``work`` is spare room, of shape (3, n_rows).
"""

import math

import numpy as np

from .._compiled.arrays import view
from .._compiled.compiler import helper, kernel
from .._compiled.vectors import WIDTH, broadcast, load, store
from .._typing import Array

# How a start is made. BALL_AT_CENTER and BALL_AT_RANDOM_ROW differ from the rest in spread:
# they cluster into one group too few, and carve a ball out of a group's centre or from around
# a random row.
K_MEANS, SWAPPED, SEEDS, EVEN_CUTS, RANDOM_CUTS, BALL_AT_CENTER, BALL_AT_RANDOM_ROW = range(
    7
)
_LLOYD_STEPS = 10


@helper
def _draw(chances: Array, uniform: float) -> int:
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
def _distances(rows: Array, center: Array, out: Array) -> None:
    n_whole = out.size // WIDTH * WIDTH
    for i in range(0, n_whole, WIDTH):
        total = broadcast(0.0)
        for f in range(rows.shape[0]):
            gap = load(rows, (f, i)) - center[f]
            total += gap * gap
        store(out, i, total)
    for i in range(n_whole, out.size):
        out[i] = 0.0
        for f in range(rows.shape[0]):
            out[i] += (rows[f, i] - center[f]) ** 2


@helper
def _take_row(rows: Array, index: int, center: Array) -> None:
    for f in range(center.size):
        center[f] = rows[f, index]


@helper
def _seed(
    rows: Array, weights: Array, centers: Array, uniforms: Array, tries: int, work: Array
) -> None:
    """k-means++, keeping the best of ``tries`` draws for each centre."""
    n = weights.size
    nearest, chances, trial = work[0], work[1], work[2]
    for j in range(centers.shape[0]):
        for i in range(n):
            chances[i] = weights[i] * (nearest[i] if j else 1.0)
        least, chosen = np.inf, 0
        for t in range(tries if j else 1):
            index = _draw(chances, uniforms[j, t])
            _take_row(rows, index, centers[j])
            _distances(rows, centers[j], trial)
            cost = 0.0
            for i in range(n if j else 0):
                cost += weights[i] * min(nearest[i], trial[i])
            if cost < least:
                least, chosen = cost, index
        _take_row(rows, chosen, centers[j])
        _distances(rows, centers[j], trial)
        for i in range(n):
            nearest[i] = min(nearest[i], trial[i]) if j else trial[i]


@helper
def _lloyd(
    rows: Array,
    weights: Array,
    centers: Array,
    labels: Array,
    sums: Array,
    steps: int,
    work: Array,
) -> float:
    """Refine centres and labels, and return the cost.

    Each group's ``sums`` end with its weight and its part of the cost.
    """
    n, (k, d) = weights.size, centers.shape
    nearest, trial = work[0], work[1]
    cost = np.inf
    for step in range(steps + 1):
        for j in range(k):
            _distances(rows, centers[j], trial)
            for i in range(n):
                # The margin keeps a row midway between two centres on one side,
                # whatever the units.
                closer = j == 0 or trial[i] < nearest[i] * (1 - 1e-9)
                labels[i] = j if closer else labels[i]
                nearest[i] = trial[i] if closer else nearest[i]
            for f in range(d + 2):
                sums[j, f] = 0.0
        last_cost, cost = cost, 0.0
        for i in range(n):
            cost += weights[i] * nearest[i]
            sums[labels[i], d] += weights[i]
            sums[labels[i], d + 1] += weights[i] * nearest[i]
            for f in range(d):
                sums[labels[i], f] += weights[i] * rows[f, i]
        if step == steps or cost >= (1 - 0.005 / d) * last_cost:
            break
        for j in range(k):
            for f in range(d if sums[j, d] > 0 else 0):
                centers[j, f] = sums[j, f] / sums[j, d]
    return cost


@helper
def _swap(
    rows: Array, weights: Array, centers: Array, labels: Array, sums: Array, work: Array
) -> None:
    """Merge the two closest groups and split the costliest, which Lloyd's steps cannot do."""
    k, d = centers.shape
    least, kept, freed = np.inf, 0, 1
    for a in range(k):
        for b in range(a):
            distance = 0.0
            for f in range(d):
                distance += (centers[a, f] - centers[b, f]) ** 2
            loss = distance * sums[a, d] * sums[b, d] / (sums[a, d] + sums[b, d] + 1e-300)
            if loss < least:
                least, kept, freed = loss, a, b
    most, widest = -1.0, 0
    for j in range(k):
        if j != kept and j != freed and sums[j, d + 1] > most:
            most, widest = sums[j, d + 1], j
    most, farthest, distances = -1.0, 0, work[0]
    _distances(rows, centers[widest], distances)
    for i in range(weights.size):
        if labels[i] == widest and distances[i] > most:
            most, farthest = distances[i], i
    for f in range(d):
        size = sums[kept, d] + sums[freed, d] + 1e-300
        centers[kept, f] = (sums[kept, f] + sums[freed, f]) / size
        offset = 1e-3 * (rows[f, farthest] - centers[widest, f])
        centers[freed, f] = centers[widest, f] + offset


@helper
def _cut_evenly(weights: Array, n_groups: int, labels: Array) -> None:
    """Groups of equal weight along the first column, by which the rows are sorted."""
    total, below = 0.0, 0.0
    for i in range(weights.size):
        total += weights[i]
    for i in range(weights.size):
        labels[i] = min(n_groups - 1, int(n_groups * (below + 0.4999 * weights[i]) / total))
        below += weights[i]


@helper
def _carve(
    rows: Array,
    weights: Array,
    centers: Array,
    labels: Array,
    uniforms: Array,
    around_a_row: bool,
    work: Array,
) -> None:
    """Make one more group from a ball inside a random one."""
    distances, chances = work[0], work[1]
    index = _draw(weights, uniforms[0])
    group = labels[index]
    if around_a_row:
        _take_row(rows, index, centers[group])
    _distances(rows, centers[group], distances)
    for i in range(weights.size):
        chances[i] = weights[i] if labels[i] == group and distances[i] > 0 else 0.0
    radius = np.inf
    for t in range(1, 5 if around_a_row else 3):
        radius = min(radius, distances[_draw(chances, uniforms[t])])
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
    """Write the rows' labels for each entry of ``kinds``; ``out`` has room for one more.

    ``uniforms`` has the random numbers, of shape (n_starts, n_groups, at least 5). Where
    k-means is run, its sum of squares goes to ``costs``.
    """
    (d, n), k = rows.shape, uniforms.shape[1]
    swapped = out[kinds.size]
    for s in range(kinds.size):
        kind, labels, spare = kinds[s], out[s], uniforms[s, k - 1]
        if kind == EVEN_CUTS:
            _cut_evenly(weights, k, labels)
        elif kind == RANDOM_CUTS:
            f = int(spare[0] * d)
            for j in range(k - 1):
                level = rows[f, _draw(weights, uniforms[s, j, 0])]
                for i in range(n):
                    labels[i] += rows[f, i] > level
        else:
            centers = view(room_for_centers, 0, (k - (kind >= BALL_AT_CENTER), d))
            tries = 1 if kind == SEEDS else min(2 + int(math.log(k)), uniforms.shape[2])
            _seed(rows, weights, centers, uniforms[s], tries, work)
            steps = 0 if kind == SEEDS else _LLOYD_STEPS
            cost = _lloyd(rows, weights, centers, labels, sums, steps, work)
            if kind == SWAPPED and k > 2:
                for _ in range(k // 2):
                    _swap(rows, weights, centers, labels, sums, work)
                    new_cost = _lloyd(rows, weights, centers, swapped, sums, steps, work)
                    if new_cost >= (1 - 1e-6) * cost:
                        break
                    cost = new_cost
                    for i in range(n):
                        labels[i] = swapped[i]
            costs[s] = cost
            if kind >= BALL_AT_CENTER:
                _carve(
                    rows, weights, centers, labels, spare, kind == BALL_AT_RANDOM_ROW, work
                )
