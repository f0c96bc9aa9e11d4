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
def any_repeats(bits: Array, slots: Array) -> bool:
    """True if two of these 64-bit patterns are equal, and next to never otherwise.

    ``slots`` are 2^m zeros of 32 bits, into which they are hashed.
    """
    mask = slots.size - 1
    for i in range(bits.size):
        mixed = (bits[i] ^ (bits[i] >> 32)) * 0x2545F4914F6CDD1D
        slot, key = (mixed >> 32) & mask, (mixed & 0x7FFFFFFF) | 1
        while slots[slot]:
            if slots[slot] == key:
                return True
            slot = (slot + 1) & mask
        slots[slot] = key
    return False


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
    columns: Array,
    weights: Array,
    n_features: int,
    chances: Array,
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
        chances[i] = 1.0
    for f in range(n_features):
        for i in range(weights.size):
            chances[i] += columns[f, i] ** 2 * (total / inertia)
    # What the rows that are sure to be taken cannot use goes to the others.
    factor = picks.size / 2 / total
    for _ in range(4):
        expected = 0.0
        for i in range(weights.size):
            expected += min(1.0, factor * weights[i] * chances[i])
        factor *= picks.size / expected
    taken, position = 0, 0.5
    for i in range(weights.size):
        chance = min(1.0, factor * weights[i] * chances[i])
        position += chance
        if position >= 1 and taken < picks.size:
            picks[taken], new_weights[taken] = i, weights[i] / chance
            taken += 1
            position -= 1
    return taken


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
    taken, position, mass, moment = 1, 0.0, 0.0, 0.0
    for i in range(1, values.size):
        span, after = values[i] - values[picks[taken - 1]], min(i + 1, values.size - 1)
        mass, moment = mass + weights[i], moment + weights[i] * span
        step = (values[after] - values[i]) / (4 + abs(values[after]) + abs(values[i]))
        # A gap puts a pick on each of its sides.
        position += weights[i] * by_weight + min(step * by_length, 2.0)
        if (position >= 1 and taken < picks.size - 1) or after == i:
            far = moment / span if span > 0 else mass
            new_weights[taken - 1] += mass - far
            picks[taken], new_weights[taken] = i, far
            taken, position, mass, moment = taken + 1, min(position - 1, 1.0), 0.0, 0.0
    return taken
