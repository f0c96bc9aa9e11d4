"""Compiled loops for preparing a sample: merging rows, detecting rounding, and subsampling.

``sample`` and ``columns`` call them, and allocate every array that they write to.
"""

import numpy as np

from .._compiled.compiler import kernel
from .._typing import Array


@kernel
def merge_equal(table: Array, weights: Array, n_rows: int) -> int:
    """Merge runs of equal neighbouring rows in place, and return how many rows remain.

    ``table`` is transposed, shape (n_columns, at least n_rows), and ``weights`` has an entry
    for each row. The remaining rows and their summed weights are moved to the front of both.
    What lies after them is left as it was.
    """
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
    """Return True if two of the 64-bit patterns in ``bits`` are equal.

    A collision of hashes can also give True, though very rarely. ``hash_table`` is overwritten.
    It must be int32 zeros, with a size that is a power of 2 and larger than that of ``bits``.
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
    """Return the refined step of a grid through ``values[anchor]``, and how many values fit it.

    ``values`` are sorted and distinct, and ``step`` is a first guess. A value fits if it is
    within ``tolerance`` steps of a grid point.

    The loop goes outward from the anchor, so that the step is known well enough by the time
    that it is multiplied by a large number. It stops early once most values have missed.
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
    """Draw a systematic sample of at most ``picks.size`` rows, and return how many were drawn.

    Half of a row's inclusion probability follows its weight, and half its weight times its
    squared distance from the origin, so that outliers and small far groups are seen. The new
    weights are divided by that probability (Horvitz-Thompson), which undoes the bias.

    Parameters
    ----------
    columns : array of shape (at least n_features, at least n_padded)
        The standardised rows, transposed, without NaN.
    weights : array of shape (n_padded,)
        The rows' weights, 0 in the padding.
    n_features : int
        How many leading entries of ``columns`` count towards the distance.
    importances : array of shape (n_padded,)
        Scratch space, which is overwritten.
    picks, new_weights : arrays of shape (size,)
        Their leading entries receive the indices and the weights of the rows drawn.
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
    # Probabilities are capped at 1, so rescale until they sum to about the wanted size.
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
    """Pick at most ``picks.size`` of one feature's values, and return how many were picked.

    Each value's weight is split between the picks on either side of it (linear binning). That
    keeps the mean, and errs only in the square of the picks' spacing, so a maximum found on the
    picks needs few steps on all rows. Half the picks are spaced by weight and half by distance,
    which is counted less and less far from the centre.

    Parameters
    ----------
    values : array of shape (n_rows,)
        The standardised values in increasing order. The first and last are always picked.
    weights : array of shape (at least n_rows,)
        The weights of the values.
    picks, new_weights : arrays of shape (size,)
        Their leading entries receive the indices and the weights of the values picked.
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
        # A wide interval without values gets a pick on each of its sides.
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
