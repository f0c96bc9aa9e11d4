"""Compiled loops over sorted rows, for preparing a sample."""

import numpy as np

from .compiler import Array, kernel


@kernel
def merge_equal(table: Array, weights: Array, n_rows: int) -> int:
    """Merge neighbouring equal rows, stored as columns, in place; return how many remain."""
    last = 0
    for i in range(1, n_rows):
        equal = True
        for f in range(table.shape[0]):
            equal &= table[f, i] == table[f, last]
        if equal:
            weights[last] += weights[i]
        else:
            last += 1
            weights[last] = weights[i]
            for f in range(table.shape[0]):
                table[f, last] = table[f, i]
    return last + 1


@kernel
def fit_grid(values: Array, anchor: int, step: float, slack: float) -> tuple[float, int]:
    """Refine a guess of the grid through ``values[anchor]``; count the values on it.

    The walk goes outward, so that the step is known well enough by the time that it is
    multiplied by a large number. It gives up once most values have missed.
    """
    hits, misses, span = 1, 0, 1.0
    for distance in range(1, values.size):
        for i in (anchor - distance, anchor + distance):
            if 0 <= i < values.size:
                gap = abs(values[i] - values[anchor])
                steps = np.rint(gap / step)
                if steps >= 1 and abs(gap - steps * step) <= slack * step:
                    hits += 1
                    if steps >= span:
                        step, span = gap / steps, steps
                else:
                    misses += 1
        if misses > hits + 4:
            break
    return step, hits


@kernel
def thin(
    columns: Array, weights: Array, n_features: int, picks: Array, shares: Array
) -> int:
    """Take a systematic sample of about ``picks.size`` rows; return how many were taken.

    Half the chance of a row follows its weight and half its squared distance from the
    centre, so that outliers and small far groups are seen. ``shares`` undoes the bias.
    """
    total, inertia = 0.0, 1e-300
    for i in range(weights.size):
        total += weights[i]
        for f in range(n_features):
            inertia += weights[i] * columns[f, i] ** 2
    by_weight, by_distance = picks.size / 2 / total, picks.size / 2 / inertia
    taken, position = 0, 0.5
    for i in range(weights.size):
        distance = 0.0
        for f in range(n_features):
            distance += columns[f, i] ** 2
        chance = min(1.0, weights[i] * (by_weight + by_distance * distance))
        position += chance
        if position >= 1 and taken < picks.size:
            picks[taken], shares[taken] = i, weights[i] / chance
            taken += 1
            position -= 1
    return taken
