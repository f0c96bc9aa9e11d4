"""Compiled loops over sorted rows, for preparing a sample."""

import numpy as np

from .._compiled.compiler import kernel
from .._typing import Array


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
def any_repeats(bits: Array, hash_table: Array) -> bool:
    """True if two of these 64-bit patterns are equal, and next to never otherwise.

    ``slots`` are 2^m zeros of 32 bits, into which they are hashed.
    """
    mask = hash_table.size - 1
    for i in range(bits.size):
        mixed = (bits[i] ^ (bits[i] >> 32)) * 0x2545F4914F6CDD1D
        slot, key = (mixed >> 32) & mask, (mixed & 0x7FFFFFFF) | 1
        while hash_table[slot]:
            if hash_table[slot] == key:
                return True
            slot = (slot + 1) & mask
        hash_table[slot] = key
    return False


@kernel
def fit_grid(
    values: Array, anchor: int, step: float, tolerance: float
) -> tuple[float, int]:
    """Refine a guess of the grid through ``values[anchor]``; count the values on it.

    The walk goes outward, so that the step is known well enough by the time that it is
    multiplied by a large number. It gives up once most values have missed.
    """
    hits, misses, max_steps = 1, 0, 1.0
    for distance in range(1, values.size):
        for i in (anchor - distance, anchor + distance):
            if 0 <= i < values.size:
                gap = abs(values[i] - values[anchor])
                steps = np.rint(gap / step)
                if steps >= 1 and abs(gap - steps * step) <= tolerance * step:
                    hits += 1
                    if steps >= max_steps:
                        step, max_steps = gap / steps, steps
                else:
                    misses += 1
        if misses > hits + 4:
            break
    return step, hits


@kernel
def thin(
    columns: Array,
    weights: Array,
    n_features: int,
    importances: Array,
    picks: Array,
    new_weights: Array,
) -> int:
    """Take a systematic sample of about ``picks.size`` rows; return how many were taken.

    Half the chance of a row follows its weight and half its squared distance from the
    centre, so that outliers and small far groups are seen. ``new_weights`` undoes the bias.
    """
    total, inertia = 0.0, 1e-300
    for i in range(weights.size):
        total += weights[i]
        for f in range(n_features):
            inertia += weights[i] * columns[f, i] ** 2
    for i in range(weights.size):
        importances[i] = 1.0
    for f in range(n_features):
        for i in range(weights.size):
            importances[i] += columns[f, i] ** 2 * (total / inertia)
    # What the rows that are sure to be taken cannot use goes to the others.
    factor = picks.size / 2 / total
    for _ in range(4):
        expected = 0.0
        for i in range(weights.size):
            expected += min(1.0, factor * weights[i] * importances[i])
        factor *= picks.size / expected
    n_picked, position = 0, 0.5
    for i in range(weights.size):
        probability = min(1.0, factor * weights[i] * importances[i])
        position += probability
        if position >= 1 and n_picked < picks.size:
            picks[n_picked], new_weights[n_picked] = i, weights[i] / probability
            n_picked += 1
            position -= 1
    return n_picked


@kernel
def thin_one_feature(
    values: Array, weights: Array, picks: Array, new_weights: Array
) -> int:
    """Like ``thin`` for sorted values, but each row shares its weight between two picks.

    That keeps the mean, and errs only in the square of the picks' spacing, so a maximum
    found on the picks needs few steps on all rows. Half the picks are spaced by weight
    and half by distance, which is counted less and less far from the centre.
    """
    total, length = 0.0, 1e-300
    for i in range(1, values.size):
        total += weights[i]
        length += (values[i] - values[i - 1]) / (4 + abs(values[i]) + abs(values[i - 1]))
    by_weight, by_length = (picks.size / 2 - 2) / total, (picks.size / 2 - 2) / length
    picks[0], new_weights[0] = 0, weights[0]
    n_picked, position, mass, moment = 1, 0.0, 0.0, 0.0
    for i in range(1, values.size):
        span, after = values[i] - values[picks[n_picked - 1]], min(i + 1, values.size - 1)
        mass, moment = mass + weights[i], moment + weights[i] * span
        step = (values[after] - values[i]) / (4 + abs(values[after]) + abs(values[i]))
        # A gap puts a pick on each of its sides.
        position += weights[i] * by_weight + min(step * by_length, 2.0)
        if (position >= 1 and n_picked < picks.size - 1) or after == i:
            upper_share = moment / span if span > 0 else mass
            new_weights[n_picked - 1] += mass - upper_share
            picks[n_picked], new_weights[n_picked] = i, upper_share
            n_picked, position, mass, moment = (
                n_picked + 1,
                min(position - 1, 1.0),
                0.0,
                0.0,
            )
    return n_picked
